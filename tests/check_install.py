"""Installs from a built wheel and from a git URL, and runs the README's example on each."""

import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "build", "--quiet", "--outdir", "dist", ROOT)
        (wheel,) = Path(folder).glob("dist/*.whl")
        with zipfile.ZipFile(wheel) as archive:
            assert "jaxmc/py.typed" in archive.namelist()
        for name, source in {"wheel": wheel, "git": f"git+{ROOT.as_uri()}"}.items():
            python = Path(folder, name, "bin", "python")
            run(sys.executable, "-m", "venv", name)
            run(python, "-m", "pip", "install", "--quiet", source)
            run(python, "-c", f"{example}\nassert 'site-packages' in jaxmc.__file__")
            print(f"The README's example runs when installed from {name}.")


if __name__ == "__main__":
    main()
