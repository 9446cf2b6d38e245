"""How ratefit speaks while it works. The command line shows both loggers; a program may configure them."""

import logging

log = logging.getLogger("ratefit")
progress = logging.getLogger("ratefit.progress").debug
