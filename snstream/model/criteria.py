"""The information criteria of the paper."""

import math


def information_criteria(
    log_likelihood: float, n_parameters: int, n_rows: float
) -> dict[str, float]:
    deviance, spare = -2 * log_likelihood, n_rows - n_parameters - 1
    correction = 2 * n_parameters * (n_parameters + 1) / spare if spare > 0 else math.inf
    log_log = math.log(math.log(n_rows)) if n_rows > 1 else math.inf
    return {
        "aic": deviance + 2 * n_parameters,
        "aicc": deviance + 2 * n_parameters + correction,
        "bic": deviance + n_parameters * math.log(n_rows),
        "hqic": deviance + 2 * n_parameters * log_log,
    }
