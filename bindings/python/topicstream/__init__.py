"""Topic models (Poisson NMF) for single-cell count matrices too large for RAM.

``topicstream.fit(adata, k=20)`` fits one. Every command of the ``topicstream`` program is a function here,
``topicstream.pl`` has the plots, and ``topicstream.TopicModel`` is a scikit-learn estimator.
"""

# The program starts through this package, so nothing is imported before it is used.
from importlib import import_module as _import_module

from ._native import VERSION as __version__

_NAMES = {
    "_analysis": [
        "Comparison",
        "compare",
        "contrast",
        "describe",
        "enrich",
        "export",
        "intervals",
        "markers",
        "project",
        "report",
    ],
    "_errors": [
        "BusyError",
        "DamagedError",
        "DifferentSettingsError",
        "FileError",
        "InputError",
        "MemoryLimitError",
        "MissingFileError",
        "OptionError",
        "OutputError",
        "StoppedError",
        "TopicstreamError",
        "TopicstreamWarning",
    ],
    "_estimator": ["TopicModel"],
    "_fitting": ["fit", "restore", "resume", "select_k", "update"],
    "_naming": ["name", "suggest_names"],
    "_results": ["Fit"],
    "_stores": ["convert", "info", "simulate", "verify"],
}

__all__ = ["__version__", "pl"]
__all__ += [name for names in _NAMES.values() for name in names]


def __getattr__(name: str) -> object:
    if name == "pl":
        return _import_module(".pl", __name__)
    for module, names in _NAMES.items():
        if name in names:
            return getattr(_import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
