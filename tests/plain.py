"""Slow, plain twins of the fast code, written from the textbook and the paper."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import log_ndtr, logsumexp, softmax
from scipy.stats import multivariate_normal, norm


def at(model, name, t):
    x = getattr(model, name)
    if x is None:
        return None
    x = np.asarray(x, float)
    return x[t] if x.ndim > (1 if name.endswith("offset") else 2) else x


def shifts(model, u, t):
    found = []
    for matrix, offset, like in (("B", "state_offset", "A"), ("D", "output_offset", "C")):
        total = np.zeros(len(at(model, like, t)))
        if getattr(model, matrix) is not None:
            total = total + at(model, matrix, t) @ u[t]
        if getattr(model, offset) is not None:
            total = total + at(model, offset, t)
        found.append(total)
    return found


def kalman(model, y, u, extra_noise=0.0):
    """The Kalman filter, and as `.smoothed` the Rauch-Tung-Striebel smoother."""
    mean, cov = np.asarray(model.initial_mean), np.asarray(model.initial_cov)
    filtered, ahead, total = [], [], 0.0
    for t, reading in enumerate(y):
        drift, bias = shifts(model, u, t)
        seen = ~np.isnan(reading)
        if seen.any():
            C = at(model, "C", t)[seen]
            R = (at(model, "R", t) + extra_noise * np.eye(len(seen)))[np.ix_(seen, seen)]
            S, innovation = C @ cov @ C.T + R, (reading - bias)[seen] - C @ mean
            total += multivariate_normal.logpdf(innovation, cov=S)
            gain = cov @ C.T @ np.linalg.inv(S)
            mean, cov = mean + gain @ innovation, cov - gain @ S @ gain.T
        filtered.append((mean, cov))
        A = at(model, "A", t)
        mean, cov = A @ mean + drift, A @ cov @ A.T + at(model, "Q", t)
        ahead.append((mean, cov))
    smoothed = filtered[-1:]
    for t in reversed(range(len(y) - 1)):
        (mean, cov), (next_mean, next_cov), later = filtered[t], ahead[t], smoothed[0]
        gain = cov @ at(model, "A", t).T @ np.linalg.pinv(next_cov)
        moments = mean + gain @ (later[0] - next_mean), cov + gain @ (later[1] - next_cov) @ gain.T
        smoothed.insert(0, moments)

    def result(pairs, **rest):
        means, covs = map(np.array, zip(*pairs, strict=True))
        return SimpleNamespace(mean=means, cov=covs, **rest)

    return result(filtered, log_likelihood=total, smoothed=result(smoothed))


def scalar_grid(model, lower, upper, u, x):
    """Forward and backward passes for one state, on the fixed points `x`."""
    likelihoods, moves = [], []
    for t in range(len(lower)):
        drift, bias = shifts(model, u, t)
        A, C, Q, R = (at(model, name, t).item() for name in "ACQR")
        z = norm(C * x + bias, R**0.5)
        likelihoods.append(np.nan_to_num(z.cdf(upper[t]) - z.cdf(lower[t]), nan=1.0))
        moves.append(norm.pdf(x[:, None], A * x + drift, Q**0.5) * (x[1] - x[0]))
    belief = norm.pdf(x, model.initial_mean[0], model.initial_cov[0, 0] ** 0.5) * (x[1] - x[0])
    filtered, total = [], 0.0
    for likelihood, move in zip(likelihoods, moves, strict=True):
        total += np.log(belief @ likelihood)
        filtered.append(belief * likelihood / (belief @ likelihood))
        belief = move @ filtered[-1]
    smoothed, later = [], np.ones_like(x)
    for t in reversed(range(len(lower))):
        smoothed.insert(0, filtered[t] * later / (filtered[t] @ later))
        later = (likelihoods[t] * later / later.max()) @ moves[t - 1]

    def result(weights, **rest):
        mean = np.array(weights) @ x
        cov = (np.array(weights) * (x - mean[:, None]) ** 2).sum(1)
        return SimpleNamespace(mean=mean[:, None], cov=cov[:, None, None], weights=weights, **rest)

    return result(filtered, log_likelihood=total, smoothed=result(smoothed))


def published_correction(parents, model, lower, upper, u, indicator):
    """Equations (14) to (18) of the paper, for (weight, mean, covariance) triples."""
    C, R, bias = at(model, "C", 0), at(model, "R", 0), shifts(model, [u], 0)[1]
    unit = [np.asarray(x) for x in (indicator.weights, indicator.means, indicator.variances)]
    children, width = [], upper - lower
    for weight, mean, cov in parents:
        for j in map(list, itertools.product(range(len(unit[0])), repeat=len(C))):
            beta, rho = np.prod(width * unit[0][j]), lower + width * unit[1][j]
            S = R + np.diag(width**2 * unit[2][j]) + C @ cov @ C.T
            gain = cov @ C.T @ np.linalg.inv(S)
            children.append(
                (
                    beta * weight * multivariate_normal.pdf(rho, C @ mean + bias, S),
                    mean + gain @ (rho - C @ mean - bias),
                    (np.eye(len(mean)) - gain @ C) @ cov,
                )
            )
    total = sum(child[0] for child in children)
    return [(weight / total, mean, cov) for weight, mean, cov in children], np.log(total)


def merge(a, b):
    weight = a[0] + b[0]
    gap = a[1] - b[1]
    cov = (a[0] * a[2] + b[0] * b[2]) / weight + a[0] * b[0] / weight**2 * np.outer(gap, gap)
    return weight, (a[0] * a[1] + b[0] * b[1]) / weight, cov


def runnalls(components, capacity):
    def size(component):
        return component[0] * np.linalg.slogdet(component[2])[1]

    def cost(pair):
        a, b = (components[i] for i in pair)
        return size(merge(a, b)) - size(a) - size(b)

    components = list(components)
    while len(components) > capacity:
        i, j = min(itertools.combinations(range(len(components)), 2), key=cost)
        components[i] = merge(components[i], components.pop(j))
    return components


def triples(mixture):
    parts = (
        np.asarray(x)[np.asarray(mixture.mask)]
        for x in (mixture.weights, mixture.means, mixture.covs)
    )
    return list(zip(*parts, strict=True))


def random_components(seed, count, n):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(count, n, n + 2))
    weights = random.dirichlet(np.full(count, 0.5))
    return weights, 2 * random.normal(size=(count, n)), roots @ roots.swapaxes(1, 2) / n


def log_interval(lower, upper):
    """log P(lower < N(0, 1) < upper), in either far tail."""
    lower, upper = np.where(lower > -upper, (-upper, -lower), (lower, upper))
    top = log_ndtr(upper)
    return top + np.log1p(-np.exp(log_ndtr(lower) - top))


def scalar_log_grid(model, lower, upper, x):
    """The smoothed moments of one state with no inputs, in logarithms. `x` has a grid a step."""
    A, C, Q, R = (at(model, name, 0).item() for name in "ACQR")
    edges = [(edge - C * x[..., None]) / R**0.5 for edge in (lower[:, None], upper[:, None])]
    logs = np.nansum(log_interval(*edges), -1)

    def move(t):
        return -0.5 * (x[t + 1][:, None] - A * x[t]) ** 2 / Q

    past = [-0.5 * (x[0] - model.initial_mean.item()) ** 2 / model.initial_cov.item()]
    future = [0 * x[-1]]
    for t in range(len(x) - 1):
        past.append(logsumexp(move(t) + past[-1] + logs[t], 1))
        future.insert(0, logsumexp(move(-2 - t).T + future[0] + logs[-1 - t], 1))
    weights = softmax(np.array(past) + logs + np.array(future), 1)
    assert weights[:, [0, -1]].max() < 1e-4, "the grid is too short"
    mean = (weights * x).sum(1, keepdims=True)
    return SimpleNamespace(mean=mean, cov=(weights * (x - mean) ** 2).sum(1)[:, None, None])


def nonlinear_grid(model, y, u, x, period=0, glitch=0):
    """The filter and the smoother for one state, as a hidden Markov model on the points `x`."""

    def values(function, t):
        return np.array(jax.vmap(lambda x: function(x[None], u[t]))(x)).reshape(len(x), -1)

    half, noise, T = np.asarray(model.quantizer.step) / 2, np.sqrt(np.diag(model.R)), len(y)
    moves, likelihoods = [], []
    for t in range(T):
        Q = values(model.Q, t) if callable(model.Q) else model.Q.item()
        move = norm.pdf(x[None], values(model.dynamics, t), np.sqrt(Q))
        moves.append(move / move.sum(1, keepdims=True))
        miss = y[t] - values(model.output, t)
        miss = np.abs((miss + period / 2) % period - period / 2 if period else miss)
        each = norm.cdf((half - miss) / noise) - norm.cdf((-half - miss) / noise)
        each = (1 - glitch) * each + glitch * 2 * half / period if glitch else each
        likelihoods.append(np.nanprod(each, 1))
    belief = norm.pdf(x, model.initial_mean.item(), np.sqrt(model.initial_cov.item()))
    belief, filtered, total = belief / belief.sum(), [], 0.0
    for move, likelihood in zip(moves, likelihoods, strict=True):
        belief = belief * likelihood
        total += np.log(belief.sum())
        filtered.append(belief / belief.sum())
        belief = filtered[-1] @ move
    later, smoothed = np.ones(len(x)), []
    for t in reversed(range(T)):
        smoothed.insert(0, filtered[t] * later / (filtered[t] @ later))
        later = moves[t - 1] @ (likelihoods[t] * later)
        later /= later.max()

    def moments(weights):
        mean = np.array(weights) @ x
        cov = (np.array(weights) @ x**2 - mean**2)[:, None, None]
        return SimpleNamespace(mean=mean[:, None], cov=cov, log_likelihood=total)

    return moments(filtered), moments(smoothed)


def unscented_correction(model, mean, variance, y, u):
    """For rows of one state: five sigma points over the state and the sensor's noise."""
    C, D, R, step = (
        np.asarray(x).item() for x in (model.C, model.D, model.R, model.quantizer.step)
    )
    weights = np.array([1 / 3, 1 / 6, 1 / 6, 1 / 6, 1 / 6])
    away = np.sqrt(3 * variance)[:, None] * [0, 1, -1, 0, 0]
    z = C * (mean[:, None] + away) + D * u[:, None] + np.sqrt(3 * R) * np.array([0, 0, 0, 1, -1])
    readings = step * np.round(z / step)
    misses = readings - (readings @ weights)[:, None]
    spread, cross = misses**2 @ (weights + np.eye(5)[0] * 2), (misses * away) @ weights
    gain = np.divide(cross, spread, out=0 * cross, where=np.ptp(readings, 1) > 0)
    return mean + gain * (y - readings @ weights), variance - gain * cross


def particle_filter(model, y, count):
    """With no inputs or gaps. The outputs are drawn, and those outside their cells are dropped."""
    random, (A, C, Q, R) = np.random.default_rng(0), (at(model, name, 0) for name in "ACQR")

    def noise(cov):
        return random.standard_normal((count, len(cov))) @ np.linalg.cholesky(cov).T

    x, moments = np.asarray(model.initial_mean) + noise(np.asarray(model.initial_cov)), []
    for reading in y:
        x = x[(abs(x @ C.T + noise(R) - reading) < np.asarray(model.quantizer.step) / 2).all(1)]
        moments.append((x.mean(0), np.cov(x.T)))
        x = x[np.arange(count) % len(x)] @ A.T + noise(Q)
    means, covs = map(np.array, zip(*moments, strict=True))
    return SimpleNamespace(mean=means, cov=covs)


def most_probable_path(model, lower, upper):
    """Bounded least squares, in all the states and all the outputs, which lie in their cells."""
    A, C, Q, R, P = (at(model, name, 0) for name in ("A", "C", "Q", "R", "initial_cov"))
    Q, R, P = (np.linalg.inv(np.linalg.cholesky(x)) for x in (Q, R, P))
    eye = np.eye(len(lower))
    states = np.vstack([np.kron(eye[:1], P), np.kron(eye[1:], Q) - np.kron(eye[:-1], Q @ A)])
    matrix = np.block(
        [[states, np.zeros((len(states), lower.size))], [-np.kron(eye, R @ C), np.kron(eye, R)]]
    )
    target = np.pad(P @ np.asarray(model.initial_mean), (0, len(matrix) - len(P)))
    free = np.full(len(states), np.inf)
    bounds = np.r_[-free, lower.ravel()], np.r_[free, upper.ravel()]
    return lsq_linear(matrix, target, bounds, "bvls").x[: len(states)].reshape(len(eye), -1)


def one_gaussian(model, y):
    """For a random walk in cells of width 1: the filter that keeps only the mean and variance."""
    (Q, R, variance), mean = (at(model, x, 0).item() for x in ("Q", "R", "initial_cov")), 0.0
    means = []
    for reading in y:
        sd = (variance + R) ** 0.5
        a, b = (reading - 0.5 - mean) / sd, (reading + 0.5 - mean) / sd
        low, high = np.exp(-0.5 * np.square([a, b]) - log_interval(a, b)) / (2 * np.pi) ** 0.5
        means.append(mean := mean + variance / sd * (low - high))
        variance += Q + (variance / sd) ** 2 * (a * low - b * high - (low - high) ** 2)
    return SimpleNamespace(mean=np.array(means)[:, None])
