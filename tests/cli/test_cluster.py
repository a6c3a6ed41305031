import pytest

import jaxpea as pea
from jaxpea.cli.cluster import gpus_of_task, join


def task(visible, tasks, local, node=0, **others):
    named = dict(SLURM_STEP_TASKS_PER_NODE=tasks, SLURM_LOCALID=str(local), SLURM_NODEID=str(node))
    return gpus_of_task(named | others | ({"CUDA_VISIBLE_DEVICES": visible} if visible else {}))


def test_the_tasks_of_a_node_use_all_its_gpus_once():
    assert task("0,1,2,3", "1(x2)", 0) == [0, 1, 2, 3]
    assert [task("4,5,6,7", "1,2(x3)", i, node=2) for i in (0, 1)] == [[0, 2], [1, 3]]
    assert task("3", "4", 3) == [0]
    assert task("2,3", "2", 1, SLURM_GPUS_PER_TASK="a100:2") == [0, 1]
    assert task("", "2", 1) is None
    with pytest.raises(pea.InputError, match="3 tasks cannot share this node's 4 GPUs"):
        task("0,1,2,3", "3", 0)


@pytest.mark.parametrize(
    ("bind", "chosen"), [(None, "127.0.0.1:8476"), ("127.0.0.1:9000", "127.0.0.1:9000")]
)
def test_the_first_process_listens_where_it_is_told(monkeypatch, bind, chosen):
    seen = {}
    monkeypatch.setattr("jax.distributed.initialize", lambda *_, **named: seen.update(named))
    join("127.0.0.1:8476", 2, 0, bind)
    assert seen["coordinator_bind_address"] == chosen
    with pytest.raises(pea.InputError, match="--bind nowhere: write it as HOST:PORT"):
        join("127.0.0.1:8476", 2, 0, "nowhere")
