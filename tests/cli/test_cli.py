import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import types
from pathlib import Path

import filelock
import pytest

import dosedesign as dd
from dosedesign.cli.terminal import obeys_escape_codes
from trials import EXPECTED, command, emax, posix_only, trial

SLOW = """
import sys, time
from dosedesign.plugin import Solver
class Slow(Solver):
    name = "slow"
    def solve(self, objective, monitor):
        print("started", flush=True)
        time.sleep(float({}))
        return objective.arms(objective.space.grid(5)).design([1.0] * 5)
"""


def answer(*arguments):
    done = command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_constant=pytest.fail)


def test_solve_prints_the_documented_json():
    result = answer(
        "solve",
        "hypertension",
        "--solver",
        "pso:particles=40,inertia=0.6",
        "--seed",
        3,
        "--patients",
        350,
    )
    assert (result["format"], result["solver"], result["seed"]) == (1, "pso:particles=40", 3)
    assert result["value"] == pytest.approx(EXPECTED["hypertension"]["value"])
    assert sum(result["design"]["weights"]) + result["design"]["control"] == pytest.approx(1)
    assert sum(result["patients"]["counts"]) + result["patients"]["control"] == 350
    assert 0.9999 < result["certificate"]["efficiency_bound"] <= 1


def test_compare_runs_every_solver_and_draws_them():
    results = answer("compare", "emax", "--plot", "all.svg", "--report", "all.html")["results"]
    names = [result["solver"] for result in results]
    assert " ".join(names) == "newton cocktail de exchange multiplicative owea pso sdp vertex"
    assert all(
        f">{name}<" in Path(file).read_text("utf-8")
        for name in (each.replace("pso", "pso (theorem-guided hybrid)") for each in names)
        for file in ("all.svg", "all.html")
    )


def test_a_design_goes_from_solve_through_a_file_to_verify():
    assert "18.75" in command("solve", "emax", "--out", "design.csv").stdout
    assert answer("verify", "emax", "design.csv")["efficiency"] == pytest.approx(1)


def test_a_design_in_patients_is_verified_with_those_counts():
    Path("design.csv").write_text("dose,patients\n0,10\n20,50\n150,10\n")
    assert answer("verify", "emax", "design.csv")["patients"]["counts"] == [10, 50, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "hypertensoin"], "did you mean 'hypertension'"),
        (["solve", "emax", "--solver", "psoo"], "did you mean 'pso'"),
        (["solve", "emax", "--solver", "pso:particle=3"], "did you mean 'particles'"),
        (["solve", "emax", "--solver", "pso:particles=many"], "must be a whole number"),
        (["solve", "emax", "--solver", "sdp:backend=none"], "not installed"),
        (["solve", "emax", "--tolerance", "nan"], "tolerance"),
        (["solve", "emax", "--patients", "0"], "patients"),
        (["solve", "emax", "--plot", "figure.doc"], "must end in"),
        (["solve", "emax", "--out", "missing/design.csv"], "cannot be written"),
        (["solve", "trial.toml", "--out", "./trial.toml"], "is also an input"),
        (["solve", "emax", "--plugin", "trial.toml"], "no such Python file"),
        (["verify", "emax", "design.csv"], "design.csv: dose 999 is outside the range"),
        (["fit", "emax", "design.csv"], "design.csv: needs a header row"),
        (["report", "."], "holds no results"),
    ],
    ids=lambda each: " ".join(each) if isinstance(each, list) else "",
)
def test_bad_input_exits_2_without_a_traceback(arguments, message):
    Path("trial.toml").write_text(dd.example("emax"))
    Path("design.csv").write_text("dose,weight\n999,1\n")
    done = command(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert Path("trial.toml").read_text() == dd.example("emax")


def test_no_design_exits_1():
    done = command("solve", "emax-mm-E-rho0.5", "--solver", "exchange", "--json")
    assert (done.returncode, json.loads(done.stdout)["design"]) == (1, None)


def start_slow(seconds, **streams):
    Path("slow.py").write_text(SLOW.format(seconds))
    words = [
        sys.executable,
        "-m",
        "dosedesign",
        "solve",
        "emax",
        "--plugin",
        "slow.py",
        "--solver",
        "slow",
    ]
    return subprocess.Popen(
        words, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **streams
    )


@posix_only
def test_ctrl_c_ends_quietly():
    with start_slow(60, stderr=subprocess.PIPE) as process:
        assert process.stderr.readline() == b"started\n"
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().strip() == b""
    assert process.returncode == 130


@posix_only
def test_a_closed_pipe_ends_quietly():
    with start_slow(0.2, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b"started\n"


@posix_only
@pytest.mark.parametrize("terminal", ["xterm", "dumb"])
def test_only_a_terminal_that_obeys_escape_codes_gets_progress_and_colour(terminal):
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": terminal, "NO_COLOR": ""}
    with start_slow(1.2, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while more := os.read(ours, 100_000):
                shown += more
    assert b"status" in shown
    assert (b"solving" in shown, b"\x1b" in shown) == (terminal == "xterm",) * 2


def test_an_old_windows_console_gets_plain_text(monkeypatch):
    monkeypatch.setenv("TERM", "")
    console = types.SimpleNamespace(isatty=lambda: True)
    for old in (True, False):
        monkeypatch.setattr("rich.console.detect_legacy_windows", lambda old=old: old)
        assert obeys_escape_codes(console) != old


def test_a_worker_ends_with_its_parent_even_where_its_parents_id_stays():
    """The worker holds a lock, which the system frees only when it ends."""
    code = """if True:
        import os, time
        from dosedesign.base.workers.process import Worker

        def hold():
            import builtins, filelock
            os.getppid = lambda parent=os.getppid(): parent
            builtins.lock = filelock.FileLock("held")
            builtins.lock.acquire()

        worker = Worker()
        worker.call(None, hold)
        print("held", flush=True)
        worker.call(None, time.sleep, 1000)
    """
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **streams) as parent:
        parent.stdout.readline()
        with pytest.raises(filelock.Timeout):
            filelock.FileLock("held").acquire(timeout=0)
        parent.kill()
    with filelock.FileLock("held", timeout=60) as lock:
        assert lock.is_locked


def test_written_files_keep_short_lists_and_parameters_on_one_line():
    problem = dd.load("five-shapes")
    dd.save(problem, "trial.toml")
    text = Path("trial.toml").read_text()
    assert "levels = [0.0, 10.0, 25.0, 50.0, 100.0, 150.0]\n" in text
    assert "\nparameters = { e0 = 0.0, emax = 0.4666667, ed50 = 25.0 }\n" in text
    assert '"doses": [0.0, 25.0, 150.0],\n' in dd.solve(problem.replace(uncertainty={})).to_json()
    many = problem.replace(doses={"levels": list(range(150))})
    dd.save(many, "many.toml")
    assert max(map(len, Path("many.toml").read_text().partition("[out")[0].splitlines())) <= 100
    assert dd.load("many.toml") == many


def test_names_stay_text_everywhere():
    name = "<b>[red]$\\x$\x1b[2J"
    problem = trial(outcomes={name: emax()}, name=name)
    result = dd.solve(problem, patients=30)
    page = dd.html_report(problem, result)
    assert "<b>[red]$\\x$" in str(result)
    assert "\x1b" not in str(result) + page
    assert "<b>" not in page + result._repr_html_()
    assert "&lt;b&gt;[red]$\\x$" in page.partition("<svg")[2]


@pytest.mark.parametrize("name", ["interim", "maximin", "match-control"])
def test_a_report_is_one_self_contained_page(name):
    problem = dd.load(name)
    page = dd.html_report(problem, dd.solve(problem))
    assert page.count("<svg") == 2
    assert "true efficacy.ed50" in page
    assert not re.search(r'(src|href)="(?!#|data:)', page)
