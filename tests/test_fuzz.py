import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="The caps on memory and time are Linux's")
def test_each_generated_input_ends_in_a_result_or_a_data_error():
    command = [sys.executable, "-m", "tests.fuzz", "300"]
    result = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    refused = [int(count) for count in re.findall(r"300 inputs, (\d+) refused", result.stdout)]
    assert len(refused) == 3 and all(10 < count < 290 for count in refused)
