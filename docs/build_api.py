"""Writes docs/api.md from the docstrings."""

import inspect
import re
import textwrap
from pathlib import Path

import jaxmc

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# API reference

`make docs` builds this page from the docstrings. The examples assume `import jax, jaxmc`,
`import jax.numpy as jnp` and `key = jax.random.key(0)`.
"""


def public_objects():
    """Every public function and class, by its name within `jaxmc`."""
    found = {}
    for name in jaxmc.__all__:
        item = getattr(jaxmc, name)
        if inspect.ismodule(item):
            found |= {f"{name}.{member}": getattr(item, member) for member in item.__all__}
        else:
            found[name] = item
    return found


def signature(item):
    """The parameters with their defaults, without annotations or private fields."""
    if inspect.isclass(item) and issubclass(item, Warning | int):
        return ""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for name, parameter in inspect.signature(item).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def members(item):
    """The public methods and properties that a class itself defines, less the hooks it fills."""
    own = vars(item).items() if inspect.isclass(item) else ()
    if own and issubclass(item, jaxmc.Sampler) and item is not jaxmc.Sampler:
        own = [(name, member) for name, member in own if not hasattr(jaxmc.Sampler, name)]
    own = [(name, getattr(member, "__func__", member)) for name, member in own]  # static methods
    return {
        name: member
        for name, member in own
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
    }


def markdown(docstring):
    """Turns a Google-style docstring into Markdown."""
    text, *sections = re.split(r"^(Args|Attributes|Returns|Example):\n", docstring, flags=re.M)
    parts = [text.strip()]
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif title == "Returns":
            parts.append(f"**Returns.** {body}")
        else:
            parts.append(re.sub(r"^([*\w]+):", r"- `\1`:", body, flags=re.M))
    return "\n\n".join(parts)


def render():
    objects = public_objects()
    links = [f"[{name}](#{name.lower().replace('.', '')})" for name in objects]
    parts = [INTRODUCTION.strip(), textwrap.fill(", ".join(links), 100, break_on_hyphens=False)]
    for name, item in objects.items():
        parts += [f"## {name}", f"`jaxmc.{name}{signature(item)}`", markdown(inspect.getdoc(item))]
        if item is jaxmc.Status:
            parts.append("Members: " + ", ".join(f"`{status.name}`" for status in item) + ".")
        for member_name, member in members(item).items():
            call = "" if isinstance(member, property) else signature(member)
            parts.append(f"**`.{member_name}{call}`** {markdown(inspect.getdoc(member))}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
