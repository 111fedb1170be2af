import sys

from mompnet_cli.cli.main import main

sys.exit(main())
