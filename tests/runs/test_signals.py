import subprocess
import sys

_PRODUCTS_UNDER_SIGNALS = """
import os, signal, threading, time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from jaxgcrl_srl.runs.signals import StopRequests

def send():
    for _ in range(1500):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.001)

@jax.jit
def products(rows):
    return jax.lax.map(lambda shift: [(rows[:, :n] + shift).T @ rows for n in (8, 32, 64)], np.arange(50.0))

rows = np.random.default_rng(0).normal(size=(256, 64)).astype("float32")
expected = jax.device_get(products(rows))
with StopRequests() as stop:
    (sender := threading.Thread(target=send)).start()
    while sender.is_alive():
        assert all(map(np.array_equal, products(rows), expected))
assert stop.received == signal.SIGTERM
"""


def test_a_signal_during_a_matrix_product_harms_nothing():
    """In a process of its own, since pytest's `faulthandler` would hide the fault."""
    done = subprocess.run([sys.executable, "-c", _PRODUCTS_UNDER_SIGNALS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
