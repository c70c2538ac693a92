import json
import socket

import numpy as np

from ecg_lm.training import TokenShards
from tests.helpers import python


def test_two_processes_train_every_task(labelled_folder, tmp_path, cli):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = f"--multi_gpu --num_processes 2 --main_process_ip 127.0.0.1 --main_process_port {port}".split()
    script = ("-m", "tests.training.two_processes", labelled_folder, tmp_path)
    printed = python("-m", "accelerate.commands.launch", *launch, *script)
    main, other = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))

    assert (main["saves"], other["saves"], printed.count("rows in")) == (4, 0, 1)
    assert all(main[key] == other[key] for key in ("weights", "report", "vocabulary"))
    assert np.sum(main["report"]["confusion"]) == main["scored"] + other["scored"] == 131 > main["scored"]

    cli("tokenize-corpus", labelled_folder, "--output", tmp_path / "alone", "--shard-size", 5, "--max-length", 200)
    shared, alone = (
        [row["input_ids"].tolist() for row in TokenShards(tmp_path / name)] for name in ("shards", "alone")
    )
    assert shared == alone
