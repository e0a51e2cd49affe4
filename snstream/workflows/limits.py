"""Where an option cannot be honoured, and what the user is then told.

An option that no line here names for a case takes effect in it. One that asks for a result which
cannot be given is refused. One that only has nothing to act on is warned of, since an estimator's
options serve all its methods.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snstream.errors import warn


class Limit(NamedTuple):
    where: list[str]
    """All of these hold. Each is a fact that the caller states, an option, or `option=word`."""
    options: list[str]
    text: str
    unless: str | None = None


_START = ["init", "effort", "n_init", "weights_init", "concentrations_init"]
_STOPPING = ["max_iter", "tol", "stop_on"]
_MODEL = ["n_components", "n_clusters", "n_topics", "min_topic_size"]
_MODEL += ["concentration", "assignment", "balanced"]
_UNEVEN = (
    "balanced=True does not go with tol, stop_on, separate concentrations, or restarts of a plain "
    "start"
)

_REFUSED = [
    Limit(["fit", "balanced"], ["tol", "stop_on"], _UNEVEN),
    Limit(["fit", "balanced", "concentration=separate"], ["concentration"], _UNEVEN),
    Limit(["fit", "balanced", "init"], ["n_init"], _UNEVEN, unless="means_init"),
    Limit(
        ["fit", "concentration"],
        ["concentrations_init"],
        "concentrations_init cannot go with a fixed concentration",
        unless="concentration=separate",
    ),
    Limit(
        ["partial_fit"],
        ["balanced"],
        "partial_fit cannot keep clusters even: balanced=True needs fit",
    ),
    Limit(
        ["predict"],
        ["top", "outliers"],
        "top and outliers need out; or use predict_proba, flag_outliers",
        unless="out",
    ),
    Limit(["predict"], ["levels", "map"], "levels and map need out; or use label", unless="out"),
    Limit(["predict"], ["titles", "columns"], "titles and columns need out; or use label", "out"),
    Limit([], ["--with"], "--with needs --labels", unless="--labels"),
    Limit([], ["texts", "text_column"], "texts and text_column need titles=True", "titles"),
    Limit([], ["--levels", "--map"], "--levels and --map need --labels", unless="--labels"),
    Limit(
        ["k-means"],
        ["--concentration", "--assignment"],
        "--concentration and --assignment apply to the mixtures, not to k-means",
    ),
    Limit([], ["--top", "--outliers"], "--top and --outliers need --labels", "--labels"),
    Limit(
        [],
        ["--texts", "--text-column"],
        "--texts and --text-column need --titles or --report",
        "reads texts",
    ),
    Limit(
        ["info without data"],
        ["--column", "--bits", "--id-column"],
        "--column, --bits and --id-column need data to describe",
    ),
]

# Each text goes on from "<option> does not apply".
_WARNED = [
    Limit(
        ["fit", "means_init"], ["init", "effort", "n_init"], "to a fit that starts at given means"
    ),
    Limit(["fit", "init"], ["effort"], "to plain EM, which has no search", unless="means_init"),
    Limit(
        ["fit", "balanced"],
        ["assignment", "weights_init", "concentrations_init"],
        "to the passes of a balanced fit, which give each row to one cluster by its angle and bias",
    ),
    Limit(
        ["first batch"],
        _START + _STOPPING,
        "to partial_fit, which takes a fixed number of steps on summaries of the rows, from a "
        "search or from given means. Call fit on the first batch to start in another way",
    ),
    Limit(
        ["partial_fit", "assignment=stochastic"],
        ["assignment"],
        "to partial_fit, which cannot draw for rows that it has summarised, and shares them softly",
    ),
    Limit(["partial_fit"], ["recall"], "to partial_fit, which is exact. It serves for labelling"),
    Limit(["partial_fit"], ["checkpoint"], "to partial_fit: save the model between batches"),
    # Options that are still as the fit had them have done their work, and are not warned of.
    Limit(
        ["changed since the fit"],
        [*_MODEL, *_START, *_STOPPING, "means_init", "random_state"],
        "to a model that is already fitted: call fit for its new value to count",
    ),
    Limit(
        ["unlike the first model"],
        ["assignment", "on_invalid", "half_life", "recall"],
        "to the merged model as each input has it: that of the first is kept",
    ),
    Limit(["sparse rows"], ["recall"], "to sparse rows, which always meet all the means"),
    Limit(["unknown shape"], ["recall"], "to a lazy result of unknown shape, which is exact"),
    Limit(
        ["cluster"],
        ["n_jobs", "memory_limit"],
        "to the workers of a Dask cluster, which have their own. It bounds this process alone",
    ),
    Limit(
        ["lazy result"],
        ["n_jobs", "memory_limit", "verbose"],
        "to a lazy result, which Dask's scheduler computes",
    ),
]

_UNSET = {"top": 1, "--top": 1}
_UNSET |= dict.fromkeys(["levels", "--levels", "map", "--map", "titles"], False)
"""What stands for an option that was not given, where that is not None."""
_FLAGS = {"n_jobs": "n_jobs (--threads)", "memory_limit": "memory_limit (--memory)"}


def check_options(options: Mapping[str, Any], *facts: str) -> None:
    """Refuse, or warn of, those of the `options` that cannot be honoured given the `facts`."""
    given = differing(options, _UNSET)
    words = (f"{name}={value}" for name, value in given.items() if isinstance(value, str))
    holding = {*facts, *given, *words}
    for _, text in _met(_REFUSED, holding):
        raise ValueError(text)
    for name, text in _met(_WARNED, holding):
        warn(f"{_FLAGS.get(name, name)} does not apply {text}")


def differing(options: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """The options whose values are not those in `others`, where an absent one counts as None."""
    return {name: value for name, value in options.items() if _differ(value, others.get(name))}


def _differ(value: Any, other: Any) -> bool:
    """Older releases of NumPy cannot compare a word with a number."""
    is_unlike = other is None or isinstance(value, str) != isinstance(other, str)
    return value is not other and (is_unlike or not np.array_equal(value, other))


def _met(limits: list[Limit], holding: set[str]) -> list[tuple[str, str]]:
    met = [each for each in limits if holding.issuperset(each.where) and each.unless not in holding]
    return [(name, each.text) for each in met for name in each.options if name in holding]
