import json
import os
import signal
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from sosboost.boosting.method import Method
from sosboost.engine.running import cluster

pytest.importorskip("distributed")

LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"


@pytest.fixture
def workers():
    return []


@pytest.fixture
def address(workspace, workers, spawn, wait_for, monkeypatch):
    """A scheduler and two workers, which run in another folder than the client."""
    monkeypatch.setenv("STALL_MARKER", str(workspace / "stalled"))
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(workspace / "elsewhere"))
    Path("elsewhere").mkdir()
    with Path("cluster.log").open("wb") as log:
        options = {"module": "dask", "cwd": "elsewhere", "stdout": log, "stderr": log}
        spawn(f"scheduler {LOOPBACK} --port 0 --scheduler-file found.json", **options)
        worker = f"worker {LOOPBACK} --scheduler-file found.json --nthreads 1 --no-nanny"
        workers.extend(spawn(worker, **options) for _ in range(2))
    found = Path("elsewhere/found.json")
    wait_for(lambda: found.exists() and found.read_text().endswith("}"))
    return json.loads(found.read_text())["address"]


def test_a_cluster_gives_the_local_bytes_though_a_worker_is_killed(
    folder, address, spawn, wait_for, records, tree, logged
):
    Path("in/broken.png").write_text("damaged")
    line = "boost in -d fake:stall_once --add-noise 10 --steps 2"
    client = spawn(f"{line} -o remote --log remote.jsonl --scheduler {address}")
    wait_for(Path("stalled").exists)
    os.kill(int(Path("stalled").read_text()), getattr(signal, "SIGKILL", signal.SIGTERM))
    assert b"4 done, 0 skipped, 1 failed" in client.communicate(timeout=120)[1]
    assert client.returncode == 1
    local = records(f"{line} -o local", code=1)
    assert tree("remote") == tree("local")
    for field in ("input", "status", "error", "psnr_steps"):
        assert [each[field] for each in logged("remote.jsonl")] == [each[field] for each in local]


@pytest.fixture
def slow_address(address):
    """A proxy on loopback that holds back each of the scheduler's answers."""
    scheduler = ("127.0.0.1", int(address.rpartition(":")[2]))

    def forward(source, target, delay):
        with suppress(OSError), target:
            while data := source.recv(1 << 20):
                time.sleep(delay)
                target.sendall(data)

    def serve():
        with suppress(OSError):
            while True:
                near, far = server.accept()[0], socket.create_connection(scheduler)
                for route in ((near, far, 0), (far, near, 0.3)):
                    threading.Thread(target=forward, args=route, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def test_a_slow_link_delivers_and_the_loss_of_the_last_worker_is_told(
    folder, slow_address, workers, spawn, wait_for
):
    line = "denoise in/a.png in/c.png -o out -d fake:stall_once --sigma 5 --log run.jsonl -q"
    with Path("messages").open("wb") as messages:
        spawn(f"{line} --scheduler {slow_address}", stderr=messages)
    wait_for(lambda: Path("stalled").exists() and '"ok"' in Path("run.jsonl").read_text())
    for worker in workers:
        worker.kill()
    wait_for(lambda: "the last worker" in Path("messages").read_text())


def test_an_unreachable_scheduler_is_refused_and_the_log_is_kept(folder, refused, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    Path("run.csv").write_text(earlier := "input,output,status,psnr\nold.png,,ok,30\n")
    with socket.socket() as deaf:  # ours, and never listening
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        message = refused(f"denoise in -o out -d wavelet --log run.csv --scheduler {address}")
    assert f"cannot reach a Dask scheduler at {address}" in message
    assert Path("run.csv").read_text() == earlier


def test_a_malformed_address_is_refused(folder, refused):
    assert "missing port" in refused("denoise in -o out -d wavelet --scheduler 127.0.0.1")


def test_workers_get_absolute_paths_of_models_and_settings(workspace):
    Path("prior.npz").touch(), Path("soft").touch()
    method = cluster.with_absolute_paths(Method("onnx:m.onnx", {"a": "prior.npz", "b": "soft"}))
    assert method.denoiser == f"onnx:{workspace / 'm.onnx'}"
    assert method.params == {"a": str(workspace / "prior.npz"), "b": "soft"}


def test_workers_get_a_noise_profile_and_share_one_long_zarr(
    address, image, camera, with_noise, run, records, tree
):
    """One test, as a cluster takes seconds to start. Local runs go first, and compile for all."""
    run(f"estimate {image('in/a.png', noise=9, width=64, height=64)} -o camera.json")
    run("denoise in -o here --noise camera.json")
    run(f"denoise in -o there --noise camera.json --scheduler {address}")
    assert tree("there") == tree("here") != tree("in")

    zarr, distributed = pytest.importorskip("zarr"), pytest.importorskip("distributed")
    root = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    root.create_array("0", data=with_noise(np.tile(camera[:16, :16], (150, 1, 1)), 9))
    root.attrs["multiscales"] = [{"axes": list("tyx"), "datasets": [{"path": "0"}]}]
    line = "boost a.zarr --add-noise 20 --preset fast"
    [local] = records(f"{line} -o local.zarr")
    with distributed.Client(address) as client, distributed.get_task_stream(client) as stream:
        [remote] = records(f"{line} -o remote.zarr --scheduler {address}")
    assert sum("_within" in task["key"] for task in stream.data) == 3
    assert remote["psnr_steps"] == local["psnr_steps"]
    assert tree("remote.zarr") == tree("local.zarr")
