import pytest

from unitrec.store.drivers.engines import driver_of


def test_a_connection_that_is_in_use_at_closing_is_closed_after_it(store):
    with store.read() as tx:
        driver = driver_of(tx)
        store.close()
        driver.execute("SELECT 1")
    with pytest.raises(Exception, match="closed"):
        driver.execute("SELECT 1")
