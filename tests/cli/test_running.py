import contextlib
import errno
import io
import os
import re
import signal
import subprocess
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from threadpoolctl import threadpool_info

from sosboost.blocks.run import restore_stack
from sosboost.compute.threads import current_jobs
from sosboost.engine.planning.plan import Job
from sosboost.engine.running import helpers, local

COPY = "denoise --sigma 0"
posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals, limits or descriptors")


@pytest.fixture
def before_each_image(monkeypatch):
    """Have a function called with an image's width, in the thread that is about to denoise it."""

    def install(hook):
        def restore(stack, *arguments, **options):
            hook(stack.shape[2])
            return restore_stack(stack, *arguments, **options)

        monkeypatch.setattr("sosboost.channels.run.restore_stack", restore)

    return install


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (RuntimeError("two\nlines"), "RuntimeError: two lines"),
        (MemoryError(), "not enough memory"),
        (SystemExit(7), "SystemExit: 7"),
    ],
)
def test_one_bad_file_fails_alone_in_one_line(
    folder, run, tree, logged, before_each_image, error, cause, jobs
):
    @before_each_image
    def fail(width):
        if width == 13:
            raise error

    result = run(f"{COPY} in -o out --log run.jsonl -q -j {jobs}", code=1)
    assert result.stderr == f"Error: in/c.png: {cause}\n"
    assert list(tree("out")) == ["a.png", "b.png", "d.png"]
    assert [record["status"] for record in logged("run.jsonl")] == ["ok", "ok", "failed", "ok"]


def test_the_pixel_limit_refuses_only_larger_images(folder, records):
    statuses = [r["status"] for r in records(f"{COPY} in -o out --max-pixels 400", code=1)]
    assert statuses == ["failed", "failed", "ok", "failed"]


def test_outputs_are_the_same_bytes_at_any_job_count(folder, run, tree):
    for jobs in (1, 2, 9):
        run(f"boost in -o out{jobs} -d wavelet --add-noise 10 --steps 2 -j {jobs}")
    assert tree("out1") == tree("out2") == tree("out9") != tree("in")


def test_small_images_run_side_by_side(folder, records, before_each_image):
    pair = threading.Barrier(2, timeout=20)
    before_each_image(lambda width: pair.wait())
    assert [record["status"] for record in records(f"{COPY} in -o out -j 2")] == ["ok"] * 4


def test_a_large_image_runs_alone_with_the_whole_budget(
    image, records, before_each_image, monkeypatch
):
    widths = [20, 21, 60, 22, 61, 62, *range(23, 33)]
    names = [str(image(f"in/{index:02}.png", width=width)) for index, width in enumerate(widths)]
    monkeypatch.setattr(local, "SMALL_PIXELS", 24 * 40)
    active, company, budgets = set(), {}, {}

    @before_each_image
    def watch(width):
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        budgets[width] = (current_jobs(), blas)
        active.add(width)
        company[width] = set(active)
        time.sleep(0.01)
        active.remove(width)

    assert [record["input"] for record in records(f"{COPY} in -o out -j 2")] == names
    assert budgets == {width: (2 if width >= 60 else 1, {1}) for width in widths}
    assert all(len(together) == 1 for together in company.values() if max(together) >= 60)


@pytest.fixture
def helped(folder, monkeypatch):
    """Makes four images a long batch. The list gets the helper of each image that has one."""
    monkeypatch.setattr(helpers, "STREAK", 1)
    monkeypatch.setattr(helpers, "LONG_BATCH", 1)
    handed = []

    class Server(helpers.Server):
        def ask(self, function, work, job, load):
            handed.append(self)
            return super().ask(function, work, job, load)

    monkeypatch.setattr(helpers, "Server", Server)
    return handed


def test_a_helper_process_gives_the_same_bytes_and_records(helped, records, tree, monkeypatch):
    line = "boost in -o out -d nlm --add-noise 10 --report run.html"
    alone, outputs = records(f"{line} -j 1"), tree("out")
    assert not helped
    reruns = []
    monkeypatch.setattr(local, "heappush", lambda *again: reruns.append(again))
    shared = records(f"{line} -j 2")
    assert helped and not reruns
    assert [one | {"seconds": 0} for one in shared] == [one | {"seconds": 0} for one in alone]
    assert tree("out") == outputs
    assert all(server.has_exited() for server in helped)


def test_the_image_of_a_dead_helper_is_done_again(helped, records, tree, monkeypatch):
    ask = helpers.Server.ask
    monkeypatch.setattr(
        helpers.Server, "ask", lambda self, *call: self.process.kill() or ask(self, *call)
    )
    assert [record["status"] for record in records(f"{COPY} in -o out -j 2")] == ["ok"] * 4
    assert helped and len(tree("out")) == 4


def test_a_stopped_run_ends_its_helper_and_removes_its_part(folder, tree, wait_for, monkeypatch):
    stall = "with publish(Path('out/a.png')): Path('writing').touch(), time.sleep(60)"
    script = f"import time\nfrom sosboost.io.publish import Path, publish\n{stall}"

    class Server(helpers.Server):
        def ask(self, *_):
            return super().ask(exec, script, {})

    def interrupt(*_):
        wait_for(Path("writing").exists)
        raise KeyboardInterrupt

    monkeypatch.setattr(local, "_GRACE_SECONDS", 0)
    job = Job("a", "a", folder[0], output=Path("out/a.png"))
    runner = local.LocalRunner(None, [job], 1000, 1, helped=True)
    runner._helpers._started.append(server := Server())
    runner._helpers._idle.append(server)
    with pytest.raises(KeyboardInterrupt):
        next(runner.outcomes(interrupt))
    assert len(tree("out")) == 2
    assert runner.stop() == []
    assert server.has_exited() and not tree("out")


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_logs_what_finished_and_can_be_resumed(
    folder, spawn, wait_for, records, tree, logged, number
):
    line = "denoise in -o out --sigma 5 --log run.jsonl -j 2 -q"
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # `pytest &` would ignore it
    process = spawn(f"{line} -d fake:hang", preexec_fn=heed)
    wait_for(lambda: Path("hanging").exists() and Path("out/d.png").exists())
    process.send_signal(number)
    assert process.communicate(timeout=60)[1] == b"Interrupted.\n"
    assert process.returncode == 130
    assert list(tree("out")) == ["a.png", "b.png", "d.png"]
    assert [record["output"][4:] for record in logged("run.jsonl")] == list(tree("out"))
    resumed = records(f"{line} -d wavelet --skip-existing")
    assert [record["status"] for record in resumed] == ["skipped", "skipped", "ok", "skipped"]


def test_a_killed_run_has_logged_what_came_before(folder, spawn, wait_for, logged):
    process = spawn("denoise in -o out --sigma 5 --log run.jsonl -j 1 -d fake:hang")
    wait_for(lambda: Path("hanging").exists() and Path("run.jsonl").read_text().count("\n") == 2)
    process.kill()
    assert [record["input"] for record in logged("run.jsonl")] == ["in/a.png", "in/b.png"]


def test_fail_fast_stops_at_the_first_failure(folder, run, tree, logged):
    line = "denoise in -o out --sigma 5 -d fake:crash -j 1 --log run.jsonl --report run.html -q"
    assert "1 image left" in run(f"{line} --fail-fast", code=1).stderr
    assert list(tree("out")) == ["a.png", "b.png"]
    assert [record["status"] for record in logged("run.jsonl")] == ["ok", "ok", "failed"]
    assert "stopped after 3 of 4" in Path("run.html").read_text("utf-8")


def test_a_full_disk_stops_the_batch(folder, run, tree, monkeypatch):
    room = [None]

    def fsync(descriptor):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    assert run(f"{COPY} in -o out -j 1 -q", code=1).stderr.splitlines() == [
        "Error: in/b.png: cannot write out/b.png: no space left on device; "
        "the output needs up to about 580 bytes",
        "Stopped with 2 images left, because the disk is full.",
    ]
    assert list(tree("out")) == ["a.png"]


@posix
def test_a_log_that_is_a_pipe_gets_its_records_in_order(folder, run, before_each_image):
    os.mkfifo("run.csv")
    reader, last = os.open("run.csv", os.O_RDONLY | os.O_NONBLOCK), threading.Event()
    Path("in/c.png").replace("in/a.png")
    others = iter([lambda: None, last.set])
    before_each_image(lambda width: last.wait(20) if width == 13 else next(others)())
    run(f"{COPY} in -o out -j 2 --log run.csv")
    with os.fdopen(reader) as log:
        assert [line[:5] for line in log] == ["input", "in/a.", "in/b.", "in/d."]


@posix
def test_a_failed_write_leaves_no_partial_output_or_record(image, spawn, tree, logged):
    import resource

    image("in/0.png", noise=30, width=200, height=200)
    for index in range(1, 9):
        image(f"in/{index}.png")
    Path("out").mkdir(), Path("out/0.png").write_text("from before")
    process = spawn(
        f"{COPY} in -o out --log run.jsonl -q -j 1",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert process.communicate()[1].decode().splitlines() == [
        "Error: in/0.png: cannot write out/0.png: file too large",
        "Error: run.jsonl: cannot write the log: file too large",
    ]
    assert process.returncode == 1
    assert tree("out")["0.png"] == b"from before"
    assert not any(name.startswith(".") for name in tree("out"))
    assert [record["status"] for record in logged("run.jsonl")[:2]] == ["failed", "ok"]


def test_a_pipe_carries_the_image_and_nothing_else(image, spawn, run):
    noisy = image("a.png", noise=5).read_bytes()
    process = spawn("denoise - -o - -d fake:chatter --sigma 5", stdin=subprocess.PIPE)
    piped, messages = process.communicate(noisy)
    run("denoise a.png -o b.png -d fake:flatten --sigma 5")
    assert piped == Path("b.png").read_bytes()
    assert np.unique(Image.open(io.BytesIO(piped))).tolist() == [100]
    assert b"from Python" in messages and b"from C" in messages


def test_an_empty_pipe_fails_with_nothing_on_stdout(run):
    result = run(f"{COPY} - -o - -q", code=1, stdin=b"")
    assert (result.stdout, result.stderr) == ("", "Error: -: the file is empty\n")


@posix
@pytest.mark.parametrize(
    ("arguments", "code", "message", "outputs"),
    [
        ("in -o out --json", 0, "", 4),
        ("in/a.png -o -", 1, "Error: in/a.png: cannot write to standard output: broken pipe\n", 0),
    ],
)
def test_a_reader_that_has_left(folder, spawn, tree, arguments, code, message, outputs):
    reader, writer = os.pipe()
    os.close(reader)
    process = spawn(f"{COPY} -q {arguments}", stdout=writer)
    os.close(writer)
    assert (process.communicate()[1].decode(), process.returncode) == (message, code)
    assert len(tree("out")) == outputs


@posix
def test_closed_streams_do_not_stop_a_batch(folder, spawn, tree):
    assert spawn(f"{COPY} in -o out", preexec_fn=lambda: os.closerange(1, 3)).wait() == 0
    assert len(tree("out")) == 4


@pytest.fixture
def on_terminal(spawn):
    """Run a command with one stream on a terminal; return the process and what was shown there."""
    termios, pty = pytest.importorskip("termios"), pytest.importorskip("pty")

    def on_terminal(line, stream):
        screen, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (24, 80))
        process = spawn(line, **{stream: terminal})
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", buffering=0) as output:
            while chunk := output.read(4096):
                shown += chunk
        return process, shown

    return on_terminal


def test_a_progress_bar_shows_only_on_a_terminal(folder, on_terminal, run):
    process, shown = on_terminal(f"{COPY} in/a.png -o -", "stderr")
    assert b"/1 images [" in shown
    piped = run(f"{COPY} in/a.png -o -")
    assert process.communicate()[0] == piped.stdout_bytes != b""
    assert "%|" not in piped.stderr


def test_the_bar_counts_whole_images(folder, on_terminal):
    _, shown = on_terminal("boost in -o out --sigma 5 -d fake:slow --steps 2 -j 1", "stderr")
    counts = re.findall(rb"(\d+)%\|.*?\| (\S+)/4 images", shown)
    assert all(int(count) * 25 <= int(percent) for percent, count in counts)
    assert any(int(percent) % 25 for percent, _ in counts)


def test_an_image_is_not_printed_on_a_terminal(folder, on_terminal):
    process, shown = on_terminal(f"{COPY} in/a.png -o -", "stdout")
    assert (process.wait(), shown) == (2, b"")


@posix
def test_ctrl_c_on_a_terminal_ends_in_the_signal_so_that_a_shell_loop_stops(spawn, wait_for):
    screen, terminal = os.openpty()
    os.mkfifo("in.png")
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = spawn("denoise in.png -o out.png", stdin=terminal, preexec_fn=heed)
    with Path("in.png").open("wb"):  # It opens once the command reads its input.
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == b"Interrupted.\n"
    os.close(screen), os.close(terminal)
    assert process.returncode == -signal.SIGINT
