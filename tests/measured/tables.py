"""Generated tables whose rows measure all sorts of things, and dense GLS on those rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import sae_ssm
from sae_ssm.components import AR1, Constant, Independent, RandomWalk, Seasonal, Trend
from tests import dense
from tests.panels import grid

AREAS, PERIODS = 9, 8
EFFECTS = [
    {"effects": "random_walk", "coefficients": "random_walk"},
    {"effects": "rao_yu", "coefficients": "common"},
    {"effects": Constant() + Independent(), "coefficients": "random_walk", "size": "size"},
    {"effects": AR1() + RandomWalk(by="region") + Constant(by="region"), "coefficients": "common"},
    {"effects": RandomWalk() + Trend(shared=True) + Seasonal(2), "coefficients": "common"},
    {"effects": RandomWalk(), "neighbours": grid(3), "coefficients": "random_walk"},
    {"effects": RandomWalk() + Constant(by="region"), "series": "series", "coefficients": "common"},
]


@dataclass
class Table:
    """`cells` has the true cells in order, and `rows` what was published of them."""

    cells: pd.DataFrame
    rows: pd.DataFrame
    options: dict

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        options = dict(EFFECTS[seed % len(EFFECTS)])
        shape = AREAS, 1 + ("series" in options), PERIODS
        area, s, t = np.indices(shape).reshape(3, -1)
        cells = pd.DataFrame(
            {"area": area, "series": np.array(list("ab"))[s], "t": t, "time": 2001 + t}
        )
        cells = cells.assign(
            x=rng.normal(size=len(t)), region=area // 3, weight=1.0 + area, size=1.0 + area % 4
        )
        cells["truth"] = 0.3 * cells["x"] + 0.1 * rng.normal(size=shape).cumsum(axis=2).ravel() - 1

        sources, spans = ["p", "q", "r"][: rng.integers(1, 4)], [[1], [1, 3], [3]][rng.integers(3)]
        rows = pd.concat(cells.assign(source=name, span=n) for name in sources for n in spans)
        rows = rows.assign(se=rng.uniform(0.1, 0.3, len(rows)), mode=rng.random(len(rows)))
        used = (rng.random(len(rows)) < 0.8) & (rows["t"] >= rows["span"] - 1)
        if spans == [1, 3]:  # no window has all its single periods, so that no row is redundant
            used &= (rows["span"] == 3) | (rows["t"] % 3 == 0) & (rows["t"] < 1)
            used |= (rows["span"] == 1) & (rows["t"] == 1) & (rows["area"] % 2 == 0)
        used |= (rows["area"] == 0) & (rows["span"] == spans[-1]) & (rows["t"] >= spans[-1] - 1)
        rows = rows.assign(noise=rng.normal(size=len(rows))).reset_index(drop=True)
        windows = rows.groupby(["area", "series", "source", "span"])[["truth", "noise"]]
        means = windows.transform(lambda x: x.rolling(rows.at[x.index[0], "span"]).mean())
        errors = rows["se"] * means["noise"] * np.sqrt(rows["span"])
        values, used = means["truth"] + 0.3 * (rows["source"] > "p") + errors, used.to_numpy()
        rows = rows.assign(estimate=values.where(used))
        if spans == [3]:  # rows for the single periods give their covariates
            rows = pd.concat([rows, cells.assign(span=1)], ignore_index=True)

        options |= {"span": "span"} if spans != [1] else {}
        options |= {"source": "source"} if len(sources) > 1 else {}
        if rng.random() < 0.5 or not options.keys() & {"span", "source"}:
            options["breaks"] = [2005] if rng.random() < 0.7 else [2004, 2007]
        if len(sources) > 1:
            options |= [
                {},
                {"bias": sources[1:]},
                {"bias": "C(source) + mode"},
                {"bias": "q", "bias_drift": True},
            ][rng.integers(4)]
        if rng.random() < 0.5:
            options["error_acf"] = [0.4, 0.1]
            options |= {"wave_lag": 2} if len(sources) > 1 and rng.random() < 0.6 else {}
        options |= {"error_corr": 0.3} if "series" in options else {}
        return cls(cells, rows, options)

    def model(self, rows=None, **more):
        rows = self.rows if rows is None else rows
        return sae_ssm.TimeSeriesEBLUP.from_formula(
            "estimate ~ x", rows, se="se", **self.options | more
        )

    def given(self, rows=None, **more):
        model = self.model(rows, **more)
        sizes = np.linspace(0.02, 0.08, len(model.param_names))
        return model.smooth(
            [
                x if n.startswith("sigma2") else 0.4
                for n, x in zip(model.param_names, sizes, strict=True)
            ]
        )

    def oracle(self, results, upto=np.inf):
        """The mean and the covariance of the true cells, the biases' sizes and errors, and REML."""
        rows = self.rows[self.rows["estimate"].notna() & (self.rows["t"] <= upto)]
        cells, params, options = self.cells, results.params, self.options
        t, span, area, series, source = (
            rows[n].to_numpy() for n in ("t", "span", "area", "series", "source")
        )
        window = ((back := t[:, None] - np.arange(PERIODS)) >= 0) & (back < span[:, None])
        window = window / span[:, None]
        same_area, same_series = area[:, None] == area, series[:, None] == series
        h = (
            window[:, cells["t"]]
            * (area[:, None] == cells["area"].to_numpy())
            * (series[:, None] == cells["series"].to_numpy())
        )

        wave, acf = (
            np.searchsorted(["p", "q", "r"], source),
            np.r_[1, options.get("error_acf", []), np.zeros(PERIODS)],
        )
        lags, errors = np.subtract.outer(*[np.arange(PERIODS)] * 2), 0
        for a, b in np.ndindex(3, 3):
            single = acf[abs(lags)] * (a == b)
            if "wave_lag" in options:
                single = acf[abs(a - b)] * (lags == options["wave_lag"] * (a - b))
            errors += np.outer(wave == a, wave == b) * (window @ single @ window.T)
        sd = rows["se"].to_numpy() / np.sqrt(np.diag(errors))
        errors = errors * np.outer(sd, sd) * same_area * np.where(same_series, 1, 0.3)

        scale = np.ones(len(rows))
        if "size" in options:
            scale = (rows["size"].to_numpy() / np.exp(np.log(cells["size"]).mean())) ** params[
                "power.size"
            ]
        columns, bias = [], options.get("bias")
        biased = (
            []
            if bias is None
            else bias
            if isinstance(bias, list)
            else ["q"]
            if bias == "q"
            else ["p", "q", "r"]
        )
        for label in np.unique(series):
            own, end = series == label, f".{label}" * ("series" in options)
            for year in options.get("breaks", ()):
                old = own * (window @ (2001 + np.arange(PERIODS) < year))
                columns.append(-old)
                errors += params[f"sigma2.break{end}"] * scale * np.outer(old, old) * same_area
            for name in (name for name in biased if name in source):
                of = 1.0 * own * (source == name)
                columns += [of] * (name != "p")
                errors += params[f"sigma2.bias{end}"] * scale * np.outer(of, of) * same_area
                walk = window @ np.minimum.outer(*[np.arange(PERIODS)] * 2) @ window.T
                errors += params.get(f"sigma2.bias.drift{end}", 0) * np.outer(of, of) * walk
            columns += [own * rows["mode"].to_numpy()] * ("mode" in str(bias))

        fixed, prior = dense.truth_of(cells, results.model._panel.components, params, options)
        kept = []
        for column in fixed:
            kept += [column] * int(np.linalg.matrix_rank([*kept, column]) > len(kept))
        x = np.column_stack([h @ np.transpose(kept), *columns])
        target = np.column_stack([*kept, *np.zeros((len(columns), len(cells)))])
        inverse = np.linalg.inv(total := h @ prior @ h.T + errors)
        of_beta = np.linalg.inv(x.T @ inverse @ x)
        beta = of_beta @ x.T @ inverse @ (y := rows["estimate"].to_numpy())
        gain = prior @ h.T @ inverse
        left, residual = target - gain @ x, y - x @ beta
        deviance = (
            np.linalg.slogdet(total)[1]
            - np.linalg.slogdet(of_beta)[1]
            + residual @ inverse @ residual
        )
        return Oracle(
            target @ beta + gain @ residual,
            prior - gain @ h @ prior + left @ of_beta @ left.T,
            beta[len(kept) :],
            np.sqrt(np.diag(of_beta))[len(kept) :],
            -(len(y) * np.log(2 * np.pi) + deviance) / 2,
        )


@dataclass
class Oracle:
    mean: np.ndarray
    cov: np.ndarray
    biases: np.ndarray
    biases_se: np.ndarray
    reml: float
