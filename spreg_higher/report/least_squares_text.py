"""The diagnostics of least squares in spreg's layout, whose own writers are private.

Wherever a test is expected, a string says why the model has none.
"""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..inference.criteria import Criteria
from ..inference.f_tests import FTest
from ..inference.hypotheses import ChiSquareTest
from . import text

_REGRESSION = "\nREGRESSION DIAGNOSTICS\n"
_HEAD = f"{'TEST':<33}DF{'VALUE':>13}{'PROB':>15}\n"
_SARERR = {
    "Lagrange Multiplier (lag)": "lag",
    "Robust LM (lag)": "robust lag",
    "Lagrange Multiplier (error)": "error",
    "Robust LM (error)": "robust error",
    "Lagrange Multiplier (SARMA)": "both",
}
_DURBIN = {
    "LM test for WX": "slx",
    "Robust LM WX test": "robust slx",
    "Lagrange Multiplier (lag)": "lag",
    "Robust LM Lag - SDM": "lag robust to slx",
    "Joint test for SDM": "lag and slx",
}


def omitted(name: str, why: str) -> str:
    return text.paragraph(name, f"omitted. {why}")


def _row(name: str, test: ChiSquareTest | FTest | str) -> str:
    if isinstance(test, str):
        return omitted(name, test)
    if np.isnan(test.stat):
        return omitted(name, "Its scores have a singular covariance in this model.")
    return f"{name:<29}{test.df:>6}{test.stat:>15.3f}{test.pvalue:>17.4f}\n"


def fit_facts(
    utu: float, sig2: float, f: FTest | str, found: Criteria, rows: int, is_robust: bool
) -> dict[str, object]:
    """Return the header's lines. ``rows`` are those that the fixed effects leave."""
    stat, pvalue = ("none", "none") if isinstance(f, str) else (f.stat, f"{f.pvalue:.4g}")
    return {
        "Sum squared residual": f"{utu:.6g}",
        "Robust F-statistic" if is_robust else "F-statistic": stat,
        "Sigma-square": sig2,
        "Prob(F-statistic)": pvalue,
        "S.E. of regression": f"{sig2**0.5:.3f}",
        "Log likelihood": f"{found.logll:.3f}",
        "Sigma-square ML": f"{utu / rows:.3f}",
        "Akaike info criterion": f"{found.aic:.3f}",
        "S.E of regression ML": (utu / rows) ** 0.5,
        "Schwarz criterion": f"{found.schwarz:.3f}",
    }


def regression(
    condition: float,
    normality: ChiSquareTest | str,
    variances: tuple[ChiSquareTest, ChiSquareTest] | str,
) -> str:
    names = ("Breusch-Pagan test", "Koenker-Bassett test")
    if isinstance(variances, str):
        rows = omitted("Both tests", variances)
    else:
        rows = "".join(map(_row, names, variances))
    return (
        f"{_REGRESSION}MULTICOLLINEARITY CONDITION NUMBER {condition:15.3f}\n\n"
        f"TEST ON NORMALITY OF ERRORS\n{_HEAD}{_row('Jarque-Bera', normality)}\n"
        f"DIAGNOSTICS FOR HETEROSKEDASTICITY\nRANDOM COEFFICIENTS\n{_HEAD}{rows}"
    )


def white(test: ChiSquareTest | str) -> str:
    title = "\nSPECIFICATION ROBUST TEST\n"
    if isinstance(test, str):
        return f"{title}{textwrap.fill(test, text.WIDTH)}\n"
    return title + _HEAD + _row("White", test)


def inflation(factors: pd.Series | str) -> str:
    title = "\nVARIANCE INFLATION FACTOR\n"
    if isinstance(factors, str):
        return title + omitted("VIF", factors)
    rows = [f"{'VIF':>16}{'Tolerance':>15}", *(f" {v:15.4f}{1 / v:15.4f}" for v in factors)]
    return title + "".join(text.labelled(["Variable", *factors.index], rows))


def endogeneity(test: FTest | str, has_lag: bool) -> str:
    lines = f"{_REGRESSION}{'TEST':<34}DF{'VALUE':>14}{'PROB':>15}\n"
    lines += _row("Durbin-Wu-Hausman test", test)
    if has_lag and not isinstance(test, str):
        lines += text.paragraph(
            "Note", "For a lag of y it rejects too often; go by rho's own test."
        )
    return lines


def spatial(
    moran: pd.DataFrame | str | None, tests: pd.DataFrame | str | None, durbin: str = ""
) -> str:
    """Write whichever were asked for. ``durbin`` says why ``tests`` has no lags of x."""
    head = f"{'TEST':<31}{'DF' if moran is None else 'MI/DF':>5}{'VALUE':>12}{'PROB':>15}\n"
    lines = ["\nDIAGNOSTICS FOR SPATIAL DEPENDENCE\n- SARERR -\n", head]
    if isinstance(moran, str):
        lines.append(omitted("Moran's I (error)", moran))
    elif moran is not None:
        for name, (value, z, pvalue) in moran.iterrows():
            label = f"Moran's I ({name if len(moran) > 1 else 'error'})"
            lines.append(f"{label:<28} {value:8.4f} {z:12.3f} {pvalue:16.4f}\n")
    if isinstance(tests, str):
        lines.append(omitted("Lagrange Multiplier tests", tests))
    elif tests is not None:
        lines.append(_lagrange(tests, durbin))
    return "".join(lines)


def _lagrange(table: pd.DataFrame, durbin: str) -> str:
    """Put the tests of all the matrices in spreg's lines, and then each matrix's own."""
    tests = {key: ChiSquareTest(t["stat"], int(t["df"]), "") for key, t in table.iterrows()}
    whole = table.index[-1][0]

    def rows(kinds: Mapping[str, str]) -> str:
        return "".join(_row(name, tests[whole, kind]) for name, kind in kinds.items())

    lines = rows(_SARERR)
    if (whole, "slx") in tests:
        lines += f"\n- Spatial Durbin -\n{'TEST':<34}DF{'VALUE':>12}{'PROB':>15}\n{rows(_DURBIN)}"
    elif durbin:
        lines += omitted("LM tests for WX", durbin)
    each = {f"{m}: {kind}": test for (m, kind), test in tests.items() if m != whole and test.df}
    if each:
        lines += text.paragraph("Note", "These test all the matrices jointly.")
    return lines + text.tests("LAGRANGE MULTIPLIER TESTS OF EACH MATRIX", each)
