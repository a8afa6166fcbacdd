"""Only the last worker to take a record can write to it."""

import pytest

from app.service.reaching import with_store
from app.settings import load
from app.store.lease import Fenced
from app.ward import Ward


def test_an_earlier_holder_can_neither_read_nor_commit(tmp_path):
    async def work(store):
        patient, _ = await Ward(store).admit("held", {})
        earlier, later = [await store.take(patient.record) for _ in range(2)]
        earlier.lease.publish(1, 0, [(5, b'{"by":"earlier"}')])
        later.lease.publish(1, 0, [(5, b'{"by":"later"}')])
        await later.lease.commit(later.progress)
        with pytest.raises(Fenced):
            await earlier.lease.commit(earlier.progress)
        with pytest.raises(Fenced):
            await earlier.lease.read(patient.edition, 0, 1)
        return await store.results.history(patient.record, 1, 0, 10, 10)

    assert with_store(load(data_dir=tmp_path), work) == [(5, b'{"by":"later"}')]
