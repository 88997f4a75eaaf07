"""`python -m fbstjax`."""

import sys

from fbstjax.cli import main

sys.exit(main())
