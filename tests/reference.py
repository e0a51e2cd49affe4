"""The models and the paper's nested EM: slow, plain float64, and independent of snstream.

A component's density is exp(-concentration * loss / 2) / Z. The loss is the squared angle
(`geodesic`) or the squared chord.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special

_GRID = np.geomspace(1e-7, np.pi, 500)


class Model(NamedTuple):
    means: np.ndarray
    weights: np.ndarray
    concentrations: np.ndarray
    geodesic: bool = True
    mixture: bool = True
    """If not, it is k-means: a row scores minus its loss."""


def unit(rows):
    rows = np.asarray(rows, np.float64)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def angles(rows, means):
    """The (n, K) angles between unit vectors."""
    cosines = rows @ means.T
    result = np.arccos(np.clip(cosines, -1, 1))
    row, mean = np.nonzero(cosines > 0.999)  # where arccos loses digits
    result[row, mean] = 2 * np.arcsin(np.linalg.norm(rows[row] - means[mean], axis=1) / 2)
    return result


def loss(angle, geodesic):
    return angle**2 if geodesic else (2 * np.sin(angle / 2)) ** 2


def _radial_integral(p, concentration, geodesic, power):
    """log ∫ loss(r)^power exp(-concentration loss(r) / 2) sin^(p-1) r dr, from 0 to π."""

    def log_density(r):
        return special.xlogy(p - 1, np.sin(r)) - concentration * loss(r, geodesic) / 2

    def integrand(r):
        return loss(r, geodesic) ** power * np.exp(log_density(r) - peak)

    peak = (heights := log_density(_GRID)).max()
    inside = np.flatnonzero(heights > peak - 60)
    low = _GRID[inside[0] - 1] if inside[0] else 0
    high = _GRID[min(inside[-1] + 1, len(_GRID) - 1)]
    return peak + np.log(integrate.fixed_quad(integrand, low, high, n=150)[0])


@cache
def log_normalizer(p, concentration, geodesic):
    log_area = np.log(2) + p / 2 * np.log(np.pi) - special.gammaln(p / 2)
    return log_area + _radial_integral(p, concentration, geodesic, 0)


def likeliest_concentration(p, mean_loss, geodesic):
    def excess(log_concentration):
        first, zeroth = (
            _radial_integral(p, np.exp(log_concentration), geodesic, power) for power in (1, 0)
        )
        return first - zeroth - np.log(mean_loss)

    return np.exp(optimize.brentq(excess, -10, np.log(2 * p / mean_loss), xtol=1e-11))


def scores(model, rows):
    """log(weight * density) of each unit row under each component."""
    losses = loss(angles(rows, model.means), model.geodesic)
    if not model.mixture:
        return -losses
    p = rows.shape[1] - 1
    normalizers = [log_normalizer(p, value, model.geodesic) for value in model.concentrations]
    with np.errstate(divide="ignore"):
        return np.log(model.weights) - normalizers - model.concentrations * losses / 2


def memberships(model, rows, hard=False):
    """The (n, K) memberships, and each row's share of the objective."""
    score = scores(model, rows)
    if hard or not model.mixture:
        return np.eye(score.shape[1])[score.argmax(axis=1)], score.max(axis=1)
    return special.softmax(score, axis=1), special.logsumexp(score, axis=1)


def statistics(model, rows, shares):
    """N, Q and S, where `shares` holds membership times row weight."""
    angle = angles(rows, model.means)
    stretch = 1 / np.sinc(angle / np.pi) if model.geodesic else 1
    losses = (shares * loss(angle, model.geodesic)).sum(axis=0)
    return shares.sum(axis=0), losses, (shares * stretch).T @ rows


def frechet_means(rows, shares, means):
    """The paper's Algorithm 1 for each component: descend until the gradient vanishes."""
    shares = shares / shares.sum(axis=0)
    for _ in range(10_000):
        angle = angles(rows, means)
        factors = shares / np.sinc(angle / np.pi)
        # The weighted mean of Log(x) = (θ / sin θ) (x - cos θ μ).
        tangents = factors.T @ rows - (factors * np.cos(angle)).sum(axis=0)[:, None] * means
        lengths = np.linalg.norm(tangents, axis=1, keepdims=True)
        if lengths.max() < 1e-9:
            return means
        means = unit(np.cos(lengths) * means + np.sinc(lengths / np.pi) * tangents)
    raise RuntimeError("the Fréchet means did not converge")


def maximize(model, rows, shares, concentration):
    """The exact M-step. `concentration` is "shared", "separate" or a number."""
    means = frechet_means(rows, shares, model.means) if model.geodesic else unit(shares.T @ rows)
    model = model._replace(means=means)
    counts, losses, _ = statistics(model, rows, shares)
    p = rows.shape[1] - 1
    if concentration == "separate":
        values = [likeliest_concentration(p, q, model.geodesic) for q in losses / counts]
    elif concentration == "shared":
        values = likeliest_concentration(p, losses.sum() / counts.sum(), model.geodesic)
    else:
        values = concentration
    return model._replace(
        weights=counts / counts.sum(), concentrations=np.ones(len(means)) * values
    )


def nested_em(model, rows, concentration="shared", hard=False):
    """The paper's Algorithm 3, run until the means stand still."""
    for _ in range(5000):
        before, model = (
            model,
            maximize(model, rows, memberships(model, rows, hard)[0], concentration),
        )
        if np.abs(model.means - before.means).max() < 1e-8:
            return model
    raise RuntimeError("EM did not converge")


def topic_memberships(rows, means, topic_of, concentration, n_voters=16):
    """(n, topics): the nearest components' votes, summed by topic."""
    angles = np.arccos(np.clip(unit(rows.astype(np.float64)) @ means.T, -1, 1))
    votes = np.exp(-concentration / 2 * (angles**2 - angles.min(axis=1, keepdims=True) ** 2))
    votes[angles.argsort(axis=1).argsort(axis=1) >= n_voters] = 0
    return votes @ np.eye(topic_of.max() + 1)[topic_of] / votes.sum(axis=1, keepdims=True)


def links(nearest, count):
    """(count, count), from each row's nearest components in order."""
    matrix = np.zeros((count, count))
    for own in nearest:
        for rank, other in enumerate(own):
            matrix[own[0], other] += 1 / max(rank, 1) ** 2
    return matrix


def _worth(links, members, resolution):
    share = links[members].sum() / links.sum()
    return links[np.ix_(members, members)].sum() / links.sum() - resolution * share**2


def modularity(links, topics, resolution):
    return sum(_worth(links, np.flatnonzero(topics == k), resolution) for k in set(topics))


def best_modularity(links, merges, resolution):
    """Over all ways to cut the tree of these merges."""
    members = [[index] for index in range(len(links))]
    best = [_worth(links, own, resolution) for own in members]
    for kept, gone in merges:
        members[kept] = members[kept] + members[gone]
        best[kept] = max(best[kept] + best[gone], _worth(links, members[kept], resolution))
    return best[merges[-1][0]]


def merit(links, topics, detail):
    """Of the default cut: the share of strength within topics, plus `detail` times the entropy."""
    shares = np.array([links[topics == k].sum() for k in set(topics)]) / links.sum()
    within = links[topics[:, None] == topics].sum() / links.sum()
    return within - detail * np.sum(shares * np.log(shares))


def cuts_of(merges):
    """Every way to cut the tree of these merges, as each point's topic."""
    count = len(merges) + 1
    members, ways = [[i] for i in range(count)], [[[[i]]] for i in range(count)]
    for kept, gone in merges:
        members[kept] = members[kept] + members[gone]
        ways[kept] = [[members[kept]], *(a + b for a in ways[kept] for b in ways[gone])]
    for way in ways[merges[-1][0]]:
        topics = np.empty(count, int)
        for topic, own in enumerate(way):
            topics[own] = topic
        yield topics


def best_partners(rows, others, before):
    """Each row's most similar among `others` where `before` is true, and their cosine."""
    cosines = np.where(before, unit(rows.astype(float)) @ unit(others.astype(float)).T, -np.inf)
    return cosines.argmax(axis=1), cosines.max(axis=1)


def greedy_survivors(rows, threshold, order=None):
    """Going through the rows in that order, whether each has no survivor at the threshold."""
    rows, stays = unit(np.asarray(rows, float)), np.zeros(len(rows), bool)
    survivors, count = np.empty_like(rows), 0
    for row in range(len(rows)) if order is None else order:
        if not count or (survivors[:count] @ rows[row]).max() < threshold:
            stays[row], survivors[count] = True, rows[row]
            count += 1
    return stays
