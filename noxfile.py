"""Development tasks. Plain `nox` runs the tests, ruff and mypy."""

import nox

nox.options.sessions = ["check"]
nox.options.default_venv_backend = "venv"

REPLICATIONS = ("lee_yu_tables", "wang_yu_table", "beenstock_felsenstein_tables")


@nox.session
def check(session: nox.Session) -> None:
    """Run ruff, mypy and the tests. Arguments after `--` go to pytest."""
    session.install("-e", ".[test,lint]")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run(
        "pytest", "-n", "auto", "--maxprocesses=4", "--dist=worksteal", *session.posargs
    )


@nox.session
def simulations(session: nox.Session) -> None:
    """Run the long tests: sizes, coverage and bias by simulation."""
    session.install("-e", ".[test]")
    session.run("pytest", "-m", "slow", "-s", *session.posargs)


@nox.session
def replicate(session: nox.Session) -> None:
    """Compute the papers' Monte Carlo tables beside the printed ones."""
    session.install("-e", ".")
    for script in session.posargs or REPLICATIONS:
        session.run("python", f"examples/{script}.py")


@nox.session
def bench(session: nox.Session) -> None:
    """Time jaxspat beside its peers. `-- million` runs the million-unit fit."""
    session.install("-e", ".[bench]")
    session.run("python", "-m", "tests.benchmarks", *session.posargs)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/."""
    session.install("-e", ".[docs]")
    session.run("mkdocs", "build", "--strict", *session.posargs)
