"""The default rule for one stream in plain NumPy, written from docs/default.md.

Each row is a round, the loss is the squared error, and NaN marks a sleeper. Every part
has `predict(f)`, which changes nothing, and `learn(f, y, weight)`. Lasting shifts are
left out: they begin after ten far outcomes in a row.
"""

import numpy as np


def mix(weights, f):
    awake = ~np.isnan(f)
    weights = weights[awake] if weights[awake].sum() > 0 else None
    return np.average(f[awake], weights=weights)


def regrets(forecast, f, y, weight):
    gaps = np.nan_to_num(forecast - f)
    return weight * 2 * (forecast - y) * np.where(abs(gaps) > 1e-13, gaps, 0)


def recent_mean(values, discount):
    return np.average(values, weights=discount ** np.arange(len(values))[::-1])


# Mix.


class Median:
    def predict(self, f):
        return np.nanmedian(f)

    def learn(self, f, y, weight):
        pass


class MLPoly:
    def __init__(self, n):
        self.R, self.V, self.B = np.zeros(n), np.zeros(n), 0.0

    def predict(self, f):
        tested = (self.V > 0) & ~np.isnan(f)
        w = np.maximum(self.R, 0) / np.where(tested, self.B + self.V, np.inf)
        return mix(np.where(tested, w * tested.sum() / w.sum(), 1) if w.any() else w, f)

    def learn(self, f, y, weight):
        r = regrets(self.predict(f), f, y, weight)
        self.R, self.V, self.B = self.R + r, self.V + r * r, max(self.B, *r * r)


class Skill:
    def __init__(self, n, power, discount, growing=False):
        self.power, self.discount, self.growing = power, discount, growing
        self.own, self.of_mean, self.w = np.zeros(n), np.zeros(n), np.ones(n)
        self.total = self.rounds = self.recent = 0.0

    def predict(self, f):
        return mix(self.w, f)

    def learn(self, f, y, weight):
        loss = weight * (np.nanmean(f) - y) ** 2
        self.recent = 0.8 * self.recent + 0.2 * loss if self.recent else loss
        calm, keep = self.recent**-0.5 if self.growing else 1, self.discount
        self.own = keep * self.own + calm * weight * np.nan_to_num(f - y) ** 2
        self.of_mean = keep * self.of_mean + calm * loss * ~np.isnan(f)
        self.total, self.rounds = (
            keep * self.total + calm * loss,
            keep * self.rounds + 1,
        )
        start, usual = self.total / self.rounds, self.own.sum() / self.of_mean.sum()
        skill = (self.of_mean + start) / (self.own + start * usual)
        self.w = (skill / skill.max()) ** (
            self.power * self.rounds ** (self.growing / 2)
        )


class Tracking:
    def __init__(self, n, eta, alpha):
        self.eta, self.alpha, self.w = eta, alpha, np.full(n, 1 / n)
        self.recent = self.squares = self.t = 0.0

    def predict(self, f):
        return mix(self.w, f)

    def learn(self, f, y, weight):
        r, self.t = regrets(self.predict(f), f, y, weight), self.t + 1
        if r.any():
            size = np.mean(r[r != 0] ** 2)
            self.recent = 0.8 * self.recent + 0.2 * size if self.recent else size
            self.squares += size / self.recent**0.5
            scale = self.recent**0.5 * self.squares / (self.t if self.alpha else 1)
            self.w = self.w * np.exp(self.eta * (r - r.max()) / scale**0.5)
        self.w = (1 - self.alpha) * self.w / self.w.sum() + self.alpha / len(r)


# Correct.


class Ridge:
    def __init__(self, penalty, discount=1.0, with_past=False):
        self.penalty, self.discount, self.with_past = penalty, discount, with_past
        self.means, self.errors, self.spreads, self.Z, self.weights = [], [], [], [], []

    def features(self, f):
        mean, past = np.nanmean(f), np.zeros(6)
        past[4] = np.nanmedian(f) - mean if (~np.isnan(f)).sum() > 2 else 0
        if self.means:
            past[0] = mean - np.mean(self.means)
            past[1:3] = self.errors[-1], recent_mean(self.errors, 0.7)
            past[3], past[5] = (
                mean - self.means[-1],
                np.nanstd(f) - np.mean(self.spreads),
            )
        return np.r_[1, past[0], past[1:] * self.with_past, np.nan_to_num(f - mean)]

    def predict(self, f):
        if not self.means:
            return np.nanmean(f)
        z, Z, n = self.features(f), np.array(self.Z), len(f)
        age = self.discount ** np.arange(len(Z))[::-1]
        weighted = Z.T * age * self.weights
        gram = weighted @ Z
        sizes = gram.diagonal().copy()
        sizes[-n:] = sizes[-n:].sum() / n**0.5  # one penalty for all gaps
        used, b = sizes > 0, np.zeros(len(z))
        system = (gram + np.diag(self.penalty / age.sum() * sizes))[used][:, used]
        b[used] = np.linalg.solve(system, (weighted @ self.errors)[used])
        worst = max(map(abs, self.errors))
        shift = b[-n:] @ z[-n:] + np.clip(b[:-n] @ z[:-n], -worst, worst)
        limit = worst + abs(z[-n:]).max()
        return np.nanmean(f) + np.clip(shift, -limit, limit)

    def learn(self, f, y, weight):
        if self.with_past and self.means:  # rows of much disagreement are noisier
            usual = recent_mean(np.square(self.spreads), 0.98)
            weight = weight / (1 + (np.nanvar(f) / usual if usual else 0))
        self.Z.append(self.features(f))
        self.weights.append(weight)
        self.means.append(np.nanmean(f))
        self.errors.append(y - np.nanmean(f))
        self.spreads.append(np.nanstd(f))


class Filter:
    """A Kalman filter of one expert's error."""

    def __init__(self, q):
        self.q, self.theta, self.P = q * np.eye(3), np.zeros(3), np.eye(3)
        self.forecasts, self.errors, self.noises = [], [], []

    def features(self, f):
        if not self.errors:
            return np.array([1.0, 0, 0])
        deviation = np.std(self.forecasts)
        level = (f - np.mean(self.forecasts)) / deviation if deviation else 0
        last = self.errors[-1] / np.sqrt(np.mean(np.square(self.errors)))
        return np.r_[1, np.clip([level, last], -3, 3)]

    def predict(self, f):
        return f + self.features(f) @ self.theta

    def learn(self, f, y, weight):
        if not np.isnan(f):
            x, v = self.features(f), y - self.predict(f)
            F = 1 / weight + x @ self.P @ x
            most = (
                9 * recent_mean(self.noises, 0.98) if len(self.noises) >= 10 else np.inf
            )
            self.noises.append(v * v / F)
            gain = self.P @ x / F
            self.theta = self.theta + gain * v * min(1, (most / self.noises[-1]) ** 0.5)
            self.P = self.P - np.outer(gain, gain) * F
            self.forecasts.append(f)
            self.errors.append(y - f)
        self.P = self.P + self.q * bool(self.errors)


class Kalman:
    def __init__(self, n):
        self.filters = [Filter(q) for q in (1e-4, 1e-2) for _ in range(n)]
        self.rule = MLPoly(3 * n)

    def versions(self, f):
        return np.r_[f, [k.predict(x) for k, x in zip(self.filters, np.tile(f, 2))]]

    def predict(self, f):
        return self.rule.predict(self.versions(f))

    def learn(self, f, y, weight):
        self.rule.learn(self.versions(f), y, weight)
        for each, x in zip(self.filters, np.tile(f, 2)):
            each.learn(x, y, weight)


# Select.


class Candidates:
    def __init__(self, n, convex):
        self.all = [Median(), MLPoly(n), Skill(n, 4, 0.5)]
        if convex:
            self.all += [Tracking(n, 1, 0), Tracking(n, 0.15, 0.005)]
        else:
            self.all += [Ridge(0.1, 0.85), Ridge(0.1), Ridge(1, 1, True)]
            self.all += [Ridge(2, 0.95, True), Kalman(n)]
        k, self.has_learnt = len(self.all), False
        self.selectors = Tracking(k, 0.05, 0.002), Skill(k, 2, 0.99, growing=True)

    def issued(self, f, limits):
        return np.clip([each.predict(f) for each in self.all], *limits)

    def predict(self, f, limits):
        issued = self.issued(f, limits)
        if not self.has_learnt:
            return issued[0]
        return np.mean([each.predict(issued) for each in self.selectors])

    def learn(self, f, y, weight, limits):
        issued, self.has_learnt = self.issued(f, limits), True
        for each in self.selectors:
            each.learn(issued, y, weight)
        for each in self.all:
            each.learn(f, y, weight)


# Screen.


def caution(n):
    return 1 + 8 / np.maximum(n, 0.5)


def medians(values, votes):
    """The lower and the upper weighted median."""
    order = np.argsort(values)
    share = np.cumsum(votes[order]) / votes.sum()
    return values[order][np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])]


class Scale:
    def __init__(self):
        self.y, self.errors, self.levels = [], [], []
        self.error, self.low, self.high, self.n_moves = 0.0, np.inf, -np.inf, 0

    def note_outcome(self, y):
        self.n_moves += bool(self.y) and y != self.y[-1]
        self.y.append(y)
        self.low, self.high = min(self.y), max(self.y)

    def note_error(self, error, level):
        self.errors.append(error)
        self.levels.append(level)
        self.error = recent_mean(self.errors, 0.9)

    def at(self, level):
        if self.low < 0 or not self.errors:
            return self.error
        ratio = abs(level) / recent_mean(self.levels, 0.9)
        return self.error * max(ratio / 2, 1) * min(2 * ratio, 1) ** 3

    def unit(self, centre, spread):
        return max(self.error, self.at(centre), spread)

    def cautious_unit(self, centre, spread):
        unit = self.unit(centre, spread)
        if not self.n_moves:
            unit = max(unit, 0.05 * abs(centre)) if abs(centre) > 2 * spread else np.inf
        return unit * caution(self.n_moves)

    def beyond(self, value):
        return np.maximum(self.low - value, value - self.high)


class Records:
    def __init__(self, n):
        self.own, self.leaders, self.count, self.sum, self.squares = np.zeros((5, n))
        self.least, self.most, self.size, self.gains, self.streak = np.zeros((5, n))
        self.farthest = np.zeros((2, n))

    def note_errors(self, errors, reference, unit):
        on, unit = ~np.isnan(errors), max(reference, unit)
        sums = self.own, self.leaders, self.count, self.sum, self.squares
        e, leader = errors[on], reference**2 / unit + 1e-9 * unit
        for total, new in zip(sums, (e * e / unit, leader, 1, e, e * e)):
            total[on] = 0.9 * total[on] + new
        allowed = caution(self.count[on])
        self.own[on] = np.minimum(self.own[on], 2 * 36 * allowed * self.leaders[on])
        ratio = self.own[on] / self.leaders[on]
        self.least[on], self.most[on] = ratio / allowed, ratio * allowed
        self.size[on] = np.sqrt(self.squares[on] / self.count[on])

    def note_outlier(self, j, gap, error):
        gain, side = abs(error) - abs(error - gap / 4), int(gap > 0)
        if gain > 0:
            reach = 2 * min(abs(gap), abs(error))
            self.farthest[side, j] = max(self.farthest[side, j], reach)
        if abs(gap) < self.farthest[side, j]:
            self.gains[j] = 0.9 * self.gains[j] + np.sign(gain)
            self.streak[j] = (self.streak[j] + 1) * (abs(error - gap) < abs(gap) / 4)

    def reaches(self, j, gap):
        return self.gains[j] > 0 and abs(gap) < self.farthest[int(gap > 0), j]


class Default:
    def __init__(self, n, convex=False):
        self.convex, self.bias = convex, np.zeros(n)
        self.rule, self.scale, self.records = Candidates(n, convex), Scale(), Records(n)
        self.was_far = False

    def check_row(self, f):
        """Return who is out, who is an outlier, who is scored, and the row's median."""
        scale, records, awake = self.scale, self.records, ~np.isnan(f)
        is_bad, size = records.least > 36, np.where(self.bias, 0, records.size)
        out, scored, outliers = is_bad & (self.bias == 0), awake.copy(), []
        is_broken = is_bad & (scale.beyond(f) > 10 * scale.error)
        votes = awake * np.where(is_broken, 1e-6, 1)
        low, high = medians(f, votes)
        is_higher = scale.y and abs(high - scale.y[-1]) < abs(low - scale.y[-1])
        median = high if is_higher else low
        gaps = abs(f - median)
        spread = max(
            [
                1.48 * medians(gaps, votes)[0],
                *size[(f == median) & ~is_broken].clip(0, 6 * scale.error),
            ]
        )
        usual, cautious = (
            scale.unit(median, spread),
            scale.cautious_unit(median, spread),
        )
        for j in np.flatnonzero(awake):
            size[j] = size[j] if out[j] else min(size[j], 6 * usual)
            unit = max(usual or cautious, size[j])
            is_novel = scale.n_moves and min(gaps[j], scale.beyond(f[j])) > unit
            if (distance := gaps[j] * (2 if is_novel else 1)) > 5 * unit:
                outliers.append(j)
                out[j] = not self.is_accepted(j, f, median)
                if out[j] and records.size[j]:
                    scored[j] = distance < 5 * max(cautious, size[j])
        sure = [j for j in outliers if records.streak[j] >= 2 and gaps[j] > 5 * usual]
        if sure := [j for j in sure if records.reaches(j, f[j] - median)]:
            out = ~np.isin(range(len(f)), sure)
        if not (awake & ~out).any():
            out &= ~(scored & (records.size <= 6 * records.size[scored].min()))
        return out, outliers, scored, median

    def is_accepted(self, j, f, median):
        scale, records, gap = self.scale, self.records, f[j] - median
        if records.reaches(j, gap):
            return True
        others = np.delete(np.where(np.isnan(f), np.inf, records.least), j)
        is_likely = scale.beyond(f[j]) <= scale.high - scale.low
        if scale.low >= 0:
            is_likely = scale.beyond(f[j]) <= 0 or 1 / 5 < f[j] / median < 5
        return is_likely and 0 < 2 * records.most[j] < others.min()

    def limits(self, f):
        scale, low, high = self.scale, np.nanmin(f), np.nanmax(f)
        reach = 3 * scale.at(np.nanmedian(f)) if scale.error else np.inf
        return max(min(scale.low, low), low - reach), min(
            max(scale.high, high), high + reach
        )

    def predict(self, raw):
        f = np.where(self.check_row(raw - self.bias)[0], np.nan, raw - self.bias)
        forecast = self.rule.predict(f, self.limits(f))
        has_floor = len(self.scale.y) >= 20 and self.scale.low >= 0 <= np.nanmedian(f)
        return max(forecast, 0) if has_floor and not self.convex else forecast

    def pull(self, f, y):
        """Return the share of the outcome that is learnt, and the limit of that."""
        scale, centre, width = self.scale, np.nanmedian(f), np.nanmax(f) - np.nanmin(f)
        gap = max(np.nanmin(f) - y, y - np.nanmax(f))
        limit = scale.unit(centre, width / 10) * caution(scale.n_moves) ** 0.5
        limit = 6 * max(limit, 0 if scale.n_moves else 0.05 * abs(centre))
        unit = scale.cautious_unit(centre, width / 2)
        span = (scale.high - scale.low) * caution(scale.n_moves)
        is_negative = scale.low >= 0 and min(gap, -y) > 40 * unit
        if is_negative or gap > 20 * max(span, 5 * unit):
            return 0, limit
        return (limit / max(gap, limit)) ** 3, limit

    def learn(self, raw, y):
        scale, records, every = self.scale, self.records, raw - self.bias
        out, outliers, scored, median = self.check_row(every)
        outliers = [] if self.was_far else outliers
        gap = max(np.nanmin(every[~out]) - y, y - np.nanmax(every[~out]))
        for j in outliers:  # those that came true are learnt from
            if out[j] and abs(y - raw[j]) < gap / 2:
                out[j], scored[j] = False, True
        f = np.where(out, np.nan, every)
        (pull, _), real = self.pull(f, y), y
        self.was_far = pull < 1
        if not pull:
            return
        for j in outliers:
            records.note_outlier(j, raw[j] - median, y - median)
        y += (pull - 1) * (y - self.rule.predict(f, self.limits(f)))

        def first_reference():
            errors = abs(y - f[~np.isnan(f)])
            return min(len(errors) * errors.min(), abs(y - np.nanmedian(f)))

        limit = 10 * max(scale.cautious_unit(y, 0), scale.beyond(y))
        limit = (
            max(limit, scale.high - scale.low)
            if scale.error
            else 18 * first_reference()
        )
        f[
            np.minimum(abs(y - f), scale.beyond(f))
            > np.maximum(limit, 10 * records.size)
        ] = np.nan
        if not np.isnan(f).all():
            self.rule.learn(f, y, pull, self.limits(f))
            rivals = np.where(np.isnan(f) | (records.most == 0), np.inf, records.most)
            best = abs(y - raw[rivals.argmin()]), records.size[rivals.argmin()]
            if pull == 1:
                best = best if rivals.min() < np.inf else (first_reference(), 0)
                records.note_errors(np.where(scored, raw - y, np.nan), *best)
            error = max(abs(y - np.nanmedian(f)), (pull < 1) * scale.error)
            level = abs(y) / 2 + abs(np.nanmedian(f)) / 2
            scale.note_error(min(error, self.pull(f, y)[1]), level)
        scale.note_outcome(real)
        self.find_biases()

    def find_biases(self):
        records, square = self.records, self.scale.error**2
        mean = records.sum / np.maximum(records.count, 1)
        variance = (records.size**2 - mean**2) * caution(records.count)
        is_precise = (records.count > 3) & (
            variance < square * np.where(self.bias, 9, 1)
        )
        is_bad = mean**2 > square * np.where(self.bias, 1, 9)
        self.bias = np.where(is_bad & is_precise & (not self.convex), mean, 0)


def backtest(X, y, convex=False):
    model, forecasts = Default(X.shape[1], convex), []
    for f, outcome in zip(X, y):
        forecasts.append(model.predict(f))
        model.learn(f, outcome)
    return np.array(forecasts)
