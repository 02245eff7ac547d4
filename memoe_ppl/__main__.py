import sys

from memoe_ppl.cli import main

sys.exit(main())
