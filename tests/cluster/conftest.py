import pytest

from tests.cluster.processes import running_cluster
from tests.support import motor

pytest.importorskip("distributed")


@pytest.fixture(scope="session")
def address(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as processes:
        processes.add_workers(2)
        yield processes.address


@pytest.fixture
def parts():
    """Write a book in four files, so that no file has every level and a policy's rows lie in several."""
    frame = motor(4000).assign(policy=lambda rows: rows.index % 1500).sort_values("region")
    town = frame.index % 400
    frame = frame.assign(town=town, x=town % 20, y=town // 20, size=frame.index % 30)
    frame["claims"] += (frame["x"] > 12) & (frame.index % 3 == 0) | (frame["size"] > 25)
    for number in range(3):
        frame[1000 * number :][:1000].to_parquet(f"part{number}.parquet")
    frame[3000:].to_csv("part3.csv", index=False)
