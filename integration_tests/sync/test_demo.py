import re
import sys

from integration_tests.harness.process import ROOT, run


def test_the_demo_syncs_twice_and_loads_linked_files():
    result = run([sys.executable, str(ROOT / "examples" / "demo.py")])
    assert result.code == 0, result.stdout.decode()
    tables = result.stdout.decode().partition("== The tables")[2]
    assert "Chloé" in tables and "Bo " not in tables and "24.5" in tables and "01067" in tables
    assert tables.count("signup") == tables.count("upgrade") == 1
    assert re.search(r"Coffee grinder: \w{32} is Café Lumière", tables)
