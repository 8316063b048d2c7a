"""The few directions in which weighted points differ from the standard normal, and their clusters.

A `basis` has orthonormal columns. Directions come from principal components about the origin,
counted on held-out points, and from regressions of a score on the points.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from jssamc.mixtures.subspace import MAX_DIRECTIONS, clusters

_MOST_DECOMPOSED = 256  # dimensions; beyond, only the widest directions are looked for
# Log ratios of mean squares that count as a difference: to add a direction, and to keep one.
_TO_ADD, _TO_KEEP = 0.25, 0.15
_LOWEST = 0.25  # the share of a cluster's points, by score, that its regression leaves out
_GAP, _STRAY_GAP = 1.2, 3.0  # between clusters, in standard deviations of an input
_WIDE, _FAR = 1.2, 4.2  # an SD, and a coordinate, that standard normal points do not reach


def extended(basis: np.ndarray, rows: np.ndarray, least: float) -> np.ndarray:
    """`basis`, and the directions beyond it in which the unit `rows` have a length of `least`."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    sound = np.isfinite(lengths[:, 0]) & (lengths[:, 0] > 0)
    rows = (rows[sound] / lengths[sound]).astype(float)
    if not len(rows):
        return basis
    _, sizes, axes = np.linalg.svd(rows - rows @ basis @ basis.T, full_matrices=False)
    wider = np.c_[basis, axes[sizes >= least].T][:, :MAX_DIRECTIONS]
    return np.linalg.qr(wider)[0].astype(basis.dtype)


def by_moments(
    rng: np.random.Generator,
    basis: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    redundancy: float,
) -> np.ndarray:
    """`basis`, and the directions beyond it in which the points are wider or narrower than most.

    In many dimensions noise alone makes such directions. So they are counted by how many of those
    in the `first` half of the points hold in the other half, which must be independent of it.
    """
    size, rank = basis.shape
    if rank >= min(size, MAX_DIRECTIONS) or not (weights[first].any() and weights[~first].any()):
        return basis
    rest = (points - points @ basis @ basis.T) * np.sqrt(weights)[:, None].astype(points.dtype)
    held, others = rest[~first], weights[~first]
    count = others.sum() ** 2 / np.sum(others**2) / redundancy
    widths = np.sum((held @ _axes(rng, rest[first], rank)) ** 2, 0) / others.sum()
    if size > _MOST_DECOMPOSED:
        widths /= np.einsum("ij,ij->", held, held) / (size - rank) / others.sum()
    elif len(widths) > MAX_DIRECTIONS:  # all may be wider alike, which needs no direction
        widths /= np.median(widths)
    stands_out = np.abs(np.log(widths + 1e-30)) > max(_TO_ADD, 3 * np.sqrt(2 / count))
    wide = int(np.argmin(np.append(stands_out & (widths > 1), False)))
    narrow = int(np.argmin(np.append((stands_out & (widths < 1))[::-1], False)))
    if not wide + narrow:
        return basis
    axes = _axes(rng, rest, rank).T
    for chosen in (axes[:wide], axes[len(axes) - narrow :]):
        basis = extended(basis, chosen[: MAX_DIRECTIONS - basis.shape[1]], 0.5)
    return basis


def pruned(basis: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`basis` without the directions in which the points are as wide as they are outside it."""
    size, rank = basis.shape
    widths, axes, rest = _widths(basis, points, weights / weights.sum())
    level = rest if size - rank >= 4 else 1.0
    return (basis @ axes[:, np.abs(np.log(widths / level)) > _TO_KEEP]).astype(basis.dtype)


def outstanding(basis: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Only the directions of `basis` whose width is clearly not that of most directions."""
    (size, rank), weights = basis.shape, weights / weights.sum()
    widths, axes, rest = _widths(basis, points, weights)
    level = np.median(np.append(widths, np.full(size - rank, rest)))
    noise = _TO_KEEP + 3 * np.sqrt(rank * np.sum(weights**2))
    return (basis @ axes[:, np.abs(np.log(widths / level)) > noise]).astype(basis.dtype)


def _widths(
    basis: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Mean squares along the principal axes within `basis`, those axes, and the mean outside it."""
    (size, rank), z = basis.shape, points @ basis
    widths, axes = np.linalg.eigh(z.T * weights @ z)
    rest = weights @ np.einsum("ij,ij->i", points, points) - widths.sum()
    return widths, axes, rest / max(size - rank, 1)


def _axes(rng: np.random.Generator, rows: np.ndarray, rank: int) -> np.ndarray:
    """Principal axes about the origin, the widest first. The rows are 0 along `rank` others."""
    size = rows.shape[1]
    if size <= _MOST_DECOMPOSED:
        return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, : size - rank]
    axes = rng.standard_normal((size, MAX_DIRECTIONS), rows.dtype)
    for _ in range(4):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    inner = rows @ axes
    return axes @ np.linalg.eigh(inner.T @ inner)[1][:, ::-1]


def by_regression(
    points: np.ndarray, scores: np.ndarray, centres: np.ndarray
) -> tuple[np.ndarray, float]:
    """The least-squares gradient of the score among the points that lie towards each of `centres`.

    With it comes the largest share of the score's variance that a gradient leaves unexplained.
    """
    towards = points @ (centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-30)).T
    nearest, gradients, misfit = np.argmax(towards, 1), np.zeros_like(centres), 0.0
    for cluster in range(len(centres)):
        own = np.flatnonzero((nearest == cluster) & np.isfinite(scores))
        if len(own) < 8:
            continue
        # Nearer the bulk, another failure mode may set the score.
        own = own[scores[own] >= np.quantile(scores[own], _LOWEST)]
        values = scores[own] - scores[own].mean()
        if values.any():
            values = (values / np.abs(values).max()).astype(points.dtype)
            solved = lsqr(points[own] - points[own].mean(0), values, iter_lim=25)
            gradients[cluster], misfit = solved[0], max(misfit, solved[3] ** 2 / (values @ values))
    return gradients, misfit


def separate(
    rng: np.random.Generator, z: np.ndarray, chains: np.ndarray | None = None
) -> np.ndarray:
    """Labels that part the rows of `z` wherever there is a gap between them.

    Given the chain of each row, it is more wary: a group must then hold rows of three chains.
    """
    z = z @ np.linalg.eigh(z.T @ z)[1]
    # Along an axis where the rows are just standard normal, a gap is chance.
    plain = (_WIDE + np.sqrt(z.shape[1] / len(z))) ** 2
    z = z[:, (np.mean(z**2, 0) > plain) | (np.abs(z).max(0) > _FAR)]
    if not z.size:
        return np.zeros(len(z), int)
    each = 4 if chains is None else 4 + z.shape[1]  # any few points in many dimensions lie apart
    labels = clusters(rng, z, np.ones(len(z)), int(np.clip(len(z) // each, 1, 48)))
    groups = [z[labels == label] for label in range(labels.max() + 1)]
    centres = np.array([group.mean(0) for group in groups])
    lines = centres - centres[:, None]
    distances = np.linalg.norm(lines, axis=-1)
    reach = np.array(
        [((g - g.mean(0)) @ line.T).max(0) for g, line in zip(groups, lines, strict=True)]
    )
    gaps = distances - (reach + reach.T) / (distances + 1e-30)
    # A stray point or two is no group, and joins the nearest.
    strays = np.flatnonzero(np.bincount(labels) < 3)
    np.fill_diagonal(gaps, np.inf)
    linked = gaps < _GAP
    linked[strays, gaps[strays].argmin(1)] |= gaps[strays].min(1) < _STRAY_GAP
    joined = connected_components(linked, directed=False)[1]
    if chains is not None:
        seen_by = np.bincount(np.unique(np.c_[joined[labels], chains], axis=0)[:, 0])
        sure = seen_by[joined] >= min(3, seen_by.max())
        joined = joined[sure][distances[:, sure].argmin(1)]
    return np.unique(joined[labels], return_inverse=True)[1]
