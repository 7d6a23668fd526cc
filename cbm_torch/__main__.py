import sys

from cbm_torch.cli import main

sys.exit(main())
