import time

from sdgmm.worker.kernels.recycling import Recycler

SIZE = 1 << 20
NEVER = 1e6


def test_a_block_is_lent_again_only_when_its_last_view_has_gone():
    recycler = Recycler(NEVER)
    first = recycler.take(SIZE)
    address = first.ctypes.data
    view = first.reshape(-1, 64)[3:, :5][0].data
    del first
    second = recycler.take(SIZE)
    assert second.ctypes.data != address
    assert recycler.idle_bytes == 0
    del view
    assert recycler.idle_bytes == SIZE
    assert recycler.take(SIZE).ctypes.data == address


def test_idle_blocks_make_room_for_another_size_only_past_the_allowance():
    recycler = Recycler(NEVER)
    recycler.prepare_for("a job", 5 * SIZE)
    loans = [recycler.take(SIZE) for _ in range(3)]
    loans.clear()
    loans.append(recycler.take(2 * SIZE))
    assert recycler.idle_bytes == 3 * SIZE
    loans.append(recycler.take(SIZE + 1))
    assert recycler.idle_bytes == SIZE


def test_idle_blocks_are_kept_only_for_a_job_like_the_last():
    recycler = Recycler(NEVER)
    recycler.prepare_for("one shape", SIZE)
    recycler.take(SIZE)
    recycler.prepare_for("one shape", SIZE)
    assert recycler.idle_bytes == SIZE
    recycler.prepare_for("another", SIZE)
    assert recycler.idle_bytes == 0


def test_a_worker_that_has_no_work_gives_its_blocks_back():
    recycler = Recycler(0.01)
    for _ in range(2):
        recycler.take(SIZE)
        deadline = time.monotonic() + 120
        while recycler.idle_bytes:
            assert time.monotonic() < deadline
            time.sleep(0.01)
