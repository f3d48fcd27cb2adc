import sys

from torchlmk.cli import main

sys.exit(main())
