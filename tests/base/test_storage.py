"""What a release stored opens, whole, in this one."""

import copy
import dataclasses
import functools
import pickle
import pickletools
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.base.storage import FORMAT
from jaxmc._src.base.struct import is_built_in
from tests import targets
from tests.checks import fails_with
from tests.stored.write import FOLDER, observe

JAX = ".".join(jax.__version__.split(".")[:2])
FORMATS = range(1, FORMAT + 1)


def fixtures(number):
    """JAX's own pickles need not open in another JAX, so each has its file."""
    own = FOLDER / f"format_{number}_jax_{JAX}.pickle"
    return own if own.exists() else max(FOLDER.glob(f"format_{number}_*"))


@functools.cache
def stored(number, dtype):
    everything = pickle.loads(fixtures(number).read_bytes())
    return {name: item for (name, precision), item in everything.items() if precision == dtype.name}


def assert_same(found, expected):
    if "log_prob" in expected:  # a learned mixture, whose fields have been rearranged
        expected = {name: expected[name] for name in found}
    newer = {name for name in found.keys() - expected.keys() if found[name] is None}
    assert found.keys() - newer == expected.keys()  # a field added since then is left empty
    for name in expected:
        leaves, structure = jax.tree.flatten(found[name])
        expected_leaves, expected_structure = jax.tree.flatten(expected[name])
        assert structure == expected_structure, name
        is_computed = name in ("ess", "weights", "probabilities", "log_prob")  # and so rounded anew
        if is_computed:
            np.testing.assert_allclose(leaves, expected_leaves, rtol=1e-4)
        else:
            np.testing.assert_equal(leaves, expected_leaves)


@pytest.mark.whole
@pytest.mark.parametrize("number", FORMATS)
def test_stored_items_open_whole_and_are_stored_again_under_public_names(number, dtype):
    for data, expected in stored(number, dtype).values():
        item = pickle.loads(data)
        assert_same(observe(item), expected)
        again = pickle.dumps(item)
        assert b"jaxmc._src" not in again
        assert_same(observe(pickle.loads(again)), expected)
        assert repr(pickle.loads(again)) == repr(item)


@pytest.mark.parametrize("number", FORMATS)
def test_stored_samplers_still_draw(number, key, dtype):
    for name, (data, _) in stored(number, dtype).items():
        item = pickle.loads(data)
        if isinstance(item, jaxmc.Strata):
            item = item.conditional_fn(0)
        if name == "stacked proposals":
            assert jax.vmap(lambda sampler: sampler.sample(key, 3))(item).shape == (2, 3, 2)
        elif isinstance(item, jaxmc.Sampler):
            drawn = jax.eval_shape(lambda sampler: sampler.sample(key, 3), item)
            assert all(len(leaf) == 3 for leaf in jax.tree.leaves(drawn)), name


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def test_every_kind_of_sampler_without_a_function_has_a_stored_example():
    def can_be_pickled(cls):
        types = str([field.type for field in dataclasses.fields(cls)])
        return not re.search("Function|Target|Marginal|Family|Mesh", types)

    kinds = {
        cls.__name__.lstrip("_")
        for cls in descendants(jaxmc.Sampler)
        if is_built_in(cls) and not cls.__subclasses__() and can_be_pickled(cls)
    }
    pickles = [data for data, _ in stored(FORMAT, np.dtype("float32")).values()]
    words = {word for data in pickles for _, word, _ in pickletools.genops(data)}
    never_returned = {"AllButOne", "DrawsWithDensities", "Erlang", "LogGamma", "Reported"}
    assert kinds - words == never_returned


def in_a_new_process(code, data):
    run = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True, check=False)
    assert run.returncode == 0, run.stderr.decode()
    return run.stdout.decode()


def test_format_1_opens_before_jaxmc_is_imported():
    data, _ = stored(1, np.dtype("float32"))["Bound"]
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    assert "log_bound=1.19315" in in_a_new_process(code, data)


def test_a_stored_failure_keeps_its_message():
    info = jax.jit(lambda a: jaxmc.Exponential(a).sample_with_info(jax.random.key(0))[1])(-1.0)
    code = (
        "import pickle, sys, jaxmc\n"
        "try: jaxmc.check(pickle.load(sys.stdin.buffer))\n"
        "except jaxmc.SamplingError as error: print(error)"
    )
    assert "Exponential needs a positive" in in_a_new_process(code, pickle.dumps(info))
    with fails_with("INVALID_PARAMETER", "Exponential needs"):
        jaxmc.check(copy.deepcopy(info))


@pytest.mark.whole
@pytest.mark.parametrize(
    ("build", "match"),
    [
        (lambda: jaxmc.transform(jaxmc.Normal(), jnp.exp), "function of yours.*build the sampler"),
        (lambda: jaxmc.mixture([1], [jaxmc.inverse_cdf(jnp.sqrt)]), "function of yours"),
        (lambda: jaxmc.sharded(jaxmc.Normal()), "mesh.*`base`"),
    ],
)
def test_a_sampler_that_cannot_be_pickled_says_why(build, match):
    with pytest.raises(pickle.PicklingError, match=match):
        pickle.dumps(build())


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(pickle.UnpicklingError, match="Upgrade"):
        jaxmc.extend.restore(FORMAT + 1, "Normal", {})


@pytest.mark.parametrize("build", [jaxmc.ars, jaxmc.inversion])
def test_a_deep_copy_has_the_same_law(build, key):
    sampler = build(targets.normal())
    for other in (copy.deepcopy(sampler), copy.copy(sampler)):
        np.testing.assert_array_equal(other.sample(key, 9), sampler.sample(key, 9))
        assert other.unnormalized_log_prob(2.0) == -2
