"""Every public name, with its signature and its members."""

import inspect

import jaxmc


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


def members(item, with_inherited=False):
    """The public methods and properties that a class itself defines, less the hooks it fills."""
    own = vars(item).items() if inspect.isclass(item) else ()
    if own and with_inherited:
        own = inspect.getmembers_static(item)
    elif own and issubclass(item, jaxmc.Sampler) and item is not jaxmc.Sampler:
        own = [(name, member) for name, member in own if not hasattr(jaxmc.Sampler, name)]
    own = [(name, getattr(member, "__func__", member)) for name, member in own]  # static methods
    return {
        name: member
        for name, member in own
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
    }
