"""No test reaches the Hub or the user's caches, and each worker keeps to one thread."""

import atexit
import os
import shutil
import tempfile

from hypothesis import settings

os.environ["HF_HOME"] = tempfile.mkdtemp()
atexit.register(shutil.rmtree, os.environ["HF_HOME"], ignore_errors=True)
os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "OMP_NUM_THREADS": "1"}

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
