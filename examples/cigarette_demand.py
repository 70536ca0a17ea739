"""Cigarette demand in 46 US states, 1963 to 1992, beside two papers' estimates."""

import pandas as pd

import jaxspat as jsp

CIGAR = jsp.datasets.cigar()
COVARIATES = ["price", "pop", "pop16", "cpi", "ndi", "pimin"]
REAL_TERMS = ["log(price / cpi)", "log(ndi / cpi)", "log(pimin / cpi)"]

# Yang, Li and Tse (2006), Table 1, for Models I, II and III.
TABLE_1 = {
    "Intercept": (0.6600, 0.4669, -0.1594),
    "price": (-0.2143, -0.2233, -0.2072),
    "pop": (-0.2457, -0.2627, -0.1685),
    "pop16": (0.2406, 0.2575, 0.1463),
    "cpi": (-0.0240, -0.0266, -0.0200),
    "ndi": (0.0793, 0.0865, 0.3172),
    "pimin": (0.0951, 0.0954, 0.0628),
    "time_lag": (0.8644, 0.8577, 0.8256),
    "spatial_error": (0.2338, 0.2397, 0.2515),
    "power": (None, -0.1695, -0.2329),
    "sigma": (0.0365, 0.0161, 0.0117),
    "sigma2_unit / sigma2": (0.2922, 0.3307, 0.5932),
    "loglik gain over I": (0.0, 4.55, 14.23),
}

# Lee and Yu (2010), Table 8, for the direct and the transformed (Jn) approach.
TABLE_8 = {
    "time_lag": (0.8651, 0.8643),
    "space_time_lag": (-0.0145, -0.0177),
    "log(price / cpi)": (-0.2619, -0.2621),
    "log(ndi / cpi)": (0.0997, 0.0994),
    "log(pimin / cpi)": (0.0073, 0.0074),
    "W(log(price / cpi))": (0.1671, 0.1700),
    "W(log(ndi / cpi))": (-0.0256, -0.0228),
    "W(log(pimin / cpi))": (-0.0220, -0.0240),
    "spatial_lag": (0.0757, 0.0784),
    "Wald: lags factor (1 df)": (5.8042, 5.6227),
    "Wald: slopes factor (3 df)": (8.9087, 9.2183),
    "Wald: both (4 df)": (10.5028, 10.6685),
}


def panel(response, terms):
    formula = f"{response} ~ {' + '.join(terms)}"
    return jsp.Panel.from_frame(
        formula, CIGAR.data, CIGAR.weights, unit="state", time="year"
    )


def show_beside(computed, printed):
    """Print a column of `printed` after each Series in `computed`."""
    printed = pd.DataFrame(printed, index=list(computed), dtype=float).T
    columns = {}
    for name, values in computed.items():
        columns[name, "computed"] = values[values.index.isin(printed.index)]
        columns[name, "printed"] = printed[name]
    table = pd.DataFrame(columns).loc[printed.index]
    print(table.to_string(float_format="{:.4f}".format, na_rep=""), end="\n\n")


def fixed_effects():
    print("A spatial Durbin model with state and year effects\n")
    terms = [*REAL_TERMS[:2], f"W({REAL_TERMS[0]})"]
    result = jsp.fit(jsp.FixedEffects(effects="twoways"), panel("log(sales)", terms))
    print(result.summary(), end="\n\n")
    print(result.impacts().round(4).to_string(), end="\n\n", flush=True)


def box_cox():
    print("Yang, Li and Tse (2006), Table 1: is demand log-linear?\n", flush=True)
    levels = panel("sales", COVARIATES)
    logs = panel("sales", [f"log({name})" for name in COVARIATES])
    fits = {
        "I": jsp.fit(jsp.BoxCox(power=0.0), logs),
        "II": jsp.fit(jsp.BoxCox(), logs),
        "III": jsp.fit(jsp.BoxCox(transform=COVARIATES), levels),
    }
    computed = {}
    for name, result in fits.items():
        values = result.params.rename({f"log({x})": x for x in COVARIATES})
        values["sigma"] = values["sigma2"] ** 0.5
        values["sigma2_unit / sigma2"] = values["sigma2_unit"] / values["sigma2"]
        values["loglik gain over I"] = result.loglik - fits["I"].loglik
        computed[name] = values
    show_beside(computed, TABLE_1)
    print("The printed table is close and not exact: see docs/box-cox.md.")
    for name in ("II", "III"):
        print(f"Model {name} against the log form")
        print(" ", fits[name].wald("power = 0"))
        print(" ", jsp.diagnostics.lr_test(fits["I"], fits[name]))


def dynamic():
    print("\nLee and Yu (2010), Table 8: bias-corrected dynamic demand\n", flush=True)
    durbin = panel("log(sales)", REAL_TERMS + [f"W({term})" for term in REAL_TERMS])
    # Under these restrictions the spatial terms are those of a spatial error.
    lags = ["space_time_lag = -time_lag * spatial_lag"]
    slopes = [f"W({term}) = -spatial_lag * {term}" for term in REAL_TERMS]
    tests = dict(zip(list(TABLE_8)[-3:], (lags, slopes, lags + slopes), strict=True))
    computed = {}
    for approach in ("direct", "transformed"):
        model = jsp.Dynamic(effects="twoways", approach=approach)
        result = jsp.fit(model, durbin, cov="information")
        statistics = {name: result.wald(test).statistic for name, test in tests.items()}
        computed[approach] = pd.concat([result.params, pd.Series(statistics)])
    show_beside(computed, TABLE_8)
    print(result.stability(), end="\n\nLong-run impacts\n")
    print(result.impacts("long").round(4).to_string())


if __name__ == "__main__":
    fixed_effects()
    box_cox()
    dynamic()
