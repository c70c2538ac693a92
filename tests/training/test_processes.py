"""Two machines under `accelerate launch`, both on loopback, against one process."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from ecg_lm.jobs.embeddings import load_embeddings
from ecg_lm.storage import saved_json
from ecg_lm.training import TokenShards
from tests.helpers import python
from tests.training import job


def on_two_machines(*arguments):
    """What each printed."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    cluster = f"--multi_gpu --num_machines 2 --num_processes 2 --main_process_ip 127.0.0.1 --main_process_port {port}"
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))

    def machine(rank):
        launch = ("-m", "accelerate.commands.launch", *cluster.split(), "--machine_rank", rank)
        return python(*launch, *arguments, GLOO_SOCKET_IFNAME=loopback, ACCELERATE_USE_CPU="1", CUDA_VISIBLE_DEVICES="")

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(machine, range(2)))


def test_two_machines_train_every_task_and_agree_with_one_process(labelled_folder, tmp_path, cli):
    two, one = tmp_path / "two", tmp_path / "one"
    printed, silent = on_two_machines("-m", "tests.training.two_processes", labelled_folder, two)
    main, other = (json.loads((two / f"{rank}.json").read_text()) for rank in range(2))
    assert (main["saves"], other["saves"], silent) == (4, 0, "")
    assert printed.count("rows in") == printed.count("24 of 24 recordings") == 1
    assert all(main[key] == other[key] for key in ("weights", "report", "vocabulary", "plain"))
    assert np.sum(main["report"]["confusion"]) == main["scored"] + other["scored"] == 131 > main["scored"]
    assert not list(two.rglob("*.progress"))

    def both(read, name):
        return read(two / name), read(one / name)

    for name, command in job.COMPARED.items():
        cli(*command.split(), labelled_folder, "--output", one / name)
    assert main["plain"] == pytest.approx(job.without_chance(), abs=1e-5)
    shared, alone = both(TokenShards, "shards")
    assert [row["input_ids"].tolist() for row in shared] == [row["input_ids"].tolist() for row in alone]
    shared, alone = both(load_embeddings, "vectors.csv")
    assert shared.names == alone.names
    np.testing.assert_allclose(shared.vectors, alone.vectors, atol=1e-5)
    shared, alone = both(lambda folder: saved_json(folder, "metrics.json")["held-out recordings"], "adapted")
    assert shared["loss_before"] == pytest.approx(alone["loss_before"], abs=1e-5)
    assert shared["loss_after"] == pytest.approx(alone["loss_after"], abs=0.02)  # each process draws its own masks
    pd.testing.assert_frame_equal(*both(pd.read_csv, "tuned/splits.csv"))
    pd.testing.assert_frame_equal(*both(pd.read_csv, "tuned/predictions.csv"), atol=1e-3)
