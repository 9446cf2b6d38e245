"""The largest inputs that ratefit accepts. It refuses larger ones before it spends the memory.

docs/inputs.md lists these limits for users.
"""

# The config and its models
CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20  # levels of nesting
CONFIG_VALUES = 100_000  # with YAML aliases expanded
MODELS = 100
PERILS = 50
MODEL_NAME = 60  # bytes
TERMS = 500  # in one list
TERM_VARIABLES = 5  # in one interaction
LEVELS = 5_000  # of an unpenalised factor
ORDERED_LEVELS = 200
PENALISED_LEVELS = 250_000
COEFFICIENTS = 25_000  # of a model, apart from its sparse effects
JOINT_COEFFICIENTS = 8_000  # of those, the ones outside the curves and penalised two-way tables of its mean
INTERACTION_COEFFICIENTS = 5_000  # of one penalised interaction
NESTED_CELLS = 250_000  # combinations of levels in a nested random effect, whether or not they occur
SPLINE = 30  # coefficients of one spline
END_DATES = 10  # columns under `to`
ITERATIONS = 100_000

# Data files
LINE_BYTES = 1_000_000
UNPACKED_BYTES = 256 * 2**20
UNPACKED_RATIO = 100  # a compressed file may exceed UNPACKED_BYTES up to this multiple of its own size
SHEET_CELLS = 50_000_000  # also of a SAS, SPSS or Stata file
CLAIMS = 10**9  # in one row
MAGNITUDE = 1e30  # of any number

# The rate level
ACCIDENT_YEARS = 100  # in a triangle or an indication
RATE_CHANGES = 1_000  # also the changes of a trend
TERM_MONTHS = 120  # also the months in force
TREND_YEARS = 20  # from the end of the data to the effective date

# Selected rates
SELECTIONS = 1_000
ZONES = 100
DECIMALS = 12  # of a rounded relativity
PROTECTED_GROUPS = 2_000  # combinations of the levels of the protected variables
TARIFF_ROWS = 500_000  # of a simple tariff file
TABLE_CELLS = 1_000_000  # of a typed two-way table, or of a table that is averaged over protected variables
REPORT_TEXT = 20_000  # characters of a title, of notes or of a reason

# Bonus-malus tables and scales
YEARS = 100
TABLE_CLAIMS = 1_000
TABLE_ROWS = 2_000_000
BONUS_MALUS_LEVELS = 100

# Other arguments, and rating plans
FOLDS = 100
THREADS = 1_024
PLAN_BYTES = 512 * 2**20
ADJUSTMENTS = 1_000
