"""`analyse` beside R's DoseFinding 1.4-1, and on simulated trials. Exits 1 on a disagreement.

Name sections to run only some: tests, data, averaging, level, coverage. The first three need R,
which writes its data sets to a scratch folder for the run. None is kept.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import rscript
from rscript import vector
from speed import line, timed

import dosedesign as dd

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from flat_trials import DOSES, KEYS, drawn, level, planned

TRIALS = Path(__file__).parent.parent / "tests" / "data" / "analysis"
SHAPES = "linear = NULL, emax = 12, exponential = 50, sigEmax = c(40, 3)"
PRECISE = "mvtnorm.control(maxpts = 300000, abseps = 1e-4)"
REPORT = "emit(t$tStat); emit(attr(t$tStat, 'pVal'))"
MEANS = {"normal": 0, "binary": 0.25, "poisson": 2, "negative-binomial": 2, "time-to-event": 0.8}


def apart(analysis: object, code: str) -> np.ndarray:
    """The largest difference of a statistic, and of a p-value."""
    ours = [(each.statistic, each.p_value) for each in analysis.test.candidates]
    return np.abs(np.transpose(ours) - rscript.run(code + REPORT)[-2:]).max(axis=1)


def close(what: str, differences: np.ndarray) -> bool:
    line(what, "statistics {:.0e}, p-values {:.0e}".format(*differences), "0.002, 0.001")
    return bool((differences < [0.002, 0.001]).all())


def seeded_trial(seed: int) -> np.ndarray:
    random, family = np.random.default_rng(seed), list(KEYS)[seed % len(KEYS)]
    doses = np.repeat(DOSES, random.integers(36, 70, len(DOSES)))
    base, adjusted = random.normal(size=len(doses)).round(2), seed % 2
    effect = (0.4 if family == "normal" else 0.5 * MEANS[family]) * random.choice([-1, 1])
    y = drawn(family, MEANS[family] + effect * doses / (30 + doses), random)
    problem = planned(family, MEANS[family], effect)
    data = dd.load_data({"dose": doses, "y": y, "x": base}, problem, adjust=["x"][:adjusted])
    terms = "factor(d) - 1" + " + x" * adjusted
    fit = {
        "normal": f"lm(y ~ {terms})",
        "binary": f"glm(y ~ {terms}, binomial)",
        "poisson": f"glm(y ~ {terms}, poisson)",
        "negative-binomial": f"MASS::glm.nb(y ~ {terms})",
        "time-to-event": f"glm((y < 1) ~ {terms} + offset(log(y)), poisson)",
    }[family]
    code = (
        f"d <- {vector(doses)}\ny <- {vector(y)}\nx <- {vector(base)}\nf <- {fit}\n"
        f"m <- Mods({SHAPES}, doses = unique(d), maxEff = {np.sign(effect)}, "
        f"direction = '{'increasing' if effect > 0 else 'decreasing'}')\n"
        "t <- MCTtest(unique(d), coef(f)[1:5], S = vcov(f)[1:5, 1:5], models = m, "
        f"type = 'general', df = {'f$df.residual' if family == 'normal' else 'Inf'}, "
        f"mvtcontrol = {PRECISE})\n"
    )
    return apart(dd.analyse(problem, data, resamples=0), code)


def tests() -> list[bool]:
    with ProcessPoolExecutor() as pool:
        worst = np.max(list(pool.map(seeded_trial, range(50))), axis=0)
    return [close("MCTtest on 50 seeded trials of five families, half with a covariate", worst)]


def data() -> list[bool]:
    general = "type = 'general'"
    logits = "f <- glm(painfree / ntrt ~ factor(dose) - 1, binomial, D, weights = ntrt)"
    trials = {
        "biom": (1, "", "dose, resp, D", {}),
        "IBScovars": (4, "", "dose, resp, D, addCovars = ~gender", {"adjust": "gender"}),
        "glycobrom": (
            100,
            "",
            f"D$dose, D$fev1, S = diag(D$sdev^2), {general}",
            {"columns": {"mean": "fev1", "se": "sdev"}},
        ),
        "migraine": (
            200,
            logits,
            f"D$dose, coef(f), S = vcov(f), {general}",
            {"columns": {"events": "painfree", "n": "ntrt"}},
        ),
    }
    agreed = []
    for name, (high, first, arguments, reading) in trials.items():
        shapes = [{}, {"model": "emax", "parameters": {"ed50": high / 8}}]
        outcome = {"model": "linear", "placebo": 0.1, "max_effect": 0.2}
        problem = dd.Problem(
            doses={"range": (0, high)},
            outcomes={"resp": outcome | ({"family": "binary"} if first else {"sd": 1})},
            uncertainty={"scenarios": [{"outcomes": {"resp": each}} for each in shapes]},
        )
        with tempfile.TemporaryDirectory() as folder:
            rscript.run(f"data({name}); write.csv({name}, '{folder}/d.csv', row.names = FALSE)")
            ours = dd.analyse(problem, dd.load_data(f"{folder}/d.csv", problem, **reading))
        code = (
            f"data({name}); D <- {name}\n{first}\n"
            f"m <- Mods(linear = NULL, emax = {high / 8}, doses = sort(unique(D$dose)))\n"
            f"t <- MCTtest({arguments}, models = m, mvtcontrol = {PRECISE})\n"
        )
        agreed.append(close(f"MCTtest on {name}", apart(ours, code)))
    return agreed


def averaging() -> list[bool]:
    problem = dd.load(TRIALS / "normal.toml")
    trial = dd.load_data(TRIALS / "normal.csv", problem)
    call = (
        "maFitMod(d, coef(f), S = vcov(f), models = c('linear', 'emax', 'exponential', 'sigEmax'), "
        "bnds = list(emax = c(0.1, 150), exponential = c(10, 200), "
        "sigEmax = rbind(c(0.1, 150), c(0.5, 10))))"
    )
    code = (
        f"f <- lm({vector(trial.outcomes['y'])} ~ factor({vector(trial.doses)}) - 1)\n"
        f"d <- {vector(DOSES)}\nset.seed(1)\nseconds <- system.time(m <- {call})[3]\n"
        "emit(seconds); emit(predict(m, function(x) quantile(x, c(.5, .025, .975)), doseSeq = d))"
    )
    [theirs], quantiles = rscript.run(code)[-2:]
    [ours] = timed(lambda: dd.analyse(problem, trial), repeats=5)
    figure = f"{theirs / ours:.0f} ({theirs:.1f} s, {ours:.2f} s)"
    line("maFitMod over analyse: four models, 1,000 resamples", figure, "at least 15")
    curve = dd.analyse(problem, trial, resamples=20_000).curve
    worst = np.abs(np.ravel([curve.mean, curve.lower, curve.upper], "F") - quantiles).max()
    line(
        "their median and band, largest difference", f"{worst:.3f}", "three resampling errors: 0.05"
    )
    return [worst < 0.05]


def one_level(case: tuple[str, float, int, int]) -> float:
    family, placebo, sign, patients = case
    rejected, untested = level(family, placebo, sign * placebo / 2, patients, 10_000)
    return rejected + untested


def levels() -> list[bool]:
    placebos = {"normal": [1], "binary": [0.03, 0.2, 0.5], "poisson": [0.1, 4]}
    placebos |= {"negative-binomial": [3], "time-to-event": [0.1, 0.7, 3]}
    limit, kept = 0.025 + 3 * (0.025 * 0.975 / 10_000) ** 0.5, []
    with ProcessPoolExecutor() as pool:
        for family, means in placebos.items():
            cases = [(family, p, s, n) for p in means for s in (1, -1) for n in (5, 10, 20, 30, 50)]
            found = list(pool.map(one_level, cases))
            kept.append(max(found) <= limit)
            _, placebo, _, patients = cases[np.argmax(found)]
            figure = f"{min(found):.4f} to {max(found):.4f} (mean {placebo}, {patients} an arm)"
            line(f"level in 10,000 flat trials: {family}", figure, f"at most {limit:.4f}")
    return kept


def covers(case: tuple[str, str, int]) -> list[float]:
    """Whether the bands hold the truth at each active dose, and the interval its ED50."""
    family, shape, seed = case
    rise = {"linear": lambda d: d / 100, "emax": lambda d: 1.12 * d / (12 + d)}[shape]
    low, high = (0, 0.6) if family == "normal" else (np.log(1 / 4), 0)
    inverse = (lambda x: x) if family == "normal" else (lambda x: 1 / (1 + np.exp(-x)))

    def truth(doses: np.ndarray) -> np.ndarray:
        return inverse(low + (high - low) * rise(np.asarray(doses)))

    placebo, effect = truth(0), truth(100) - truth(0)
    aim = {"name": "target-dose", "delta": effect / 2}
    problem, doses = planned(family, placebo, effect).replace(criterion=aim), np.repeat(DOSES, 40)
    y = drawn(family, truth(doses), np.random.default_rng(seed))
    found = dd.analyse(problem, {"dose": doses, "y": y}, resamples=400, seed=seed)
    curve, [target], means = found.curve, found.targets, truth(DOSES)
    fine = np.linspace(0, 100, 10_001)
    dose = np.interp(placebo + effect / 2, truth(fine), fine)
    lower, upper = (np.inf if end is None else end for end in (target.lower, target.upper))
    effects = (curve.effect_lower <= means - placebo) & (means - placebo <= curve.effect_upper)
    inside = (curve.lower <= means) & (means <= curve.upper)
    return [*inside, *effects[1:], lower <= dose <= upper]


def coverage() -> list[bool]:
    with ProcessPoolExecutor() as pool:
        for family in ("normal", "binary"):
            for shape in ("linear", "emax"):
                cases = [(family, shape, seed) for seed in range(400)]
                shares = np.mean(list(pool.map(covers, cases, chunksize=20)), axis=0)
                spans = (f"{own.min():.0%} to {own.max():.0%}" for own in (shares[:5], shares[5:9]))
                figure = "mean {}, effect {}, dose {:.0%}".format(*spans, shares[9])
                line(f"coverage in 400 trials of 40 an arm: {family}, {shape}", figure)
    return []


if __name__ == "__main__":
    sections = {"tests": tests, "data": data, "averaging": averaging}
    sections |= {"level": levels, "coverage": coverage}
    agreed = [ok for name in sys.argv[1:] or sections for ok in sections[name]()]
    sys.exit(not all(agreed))
