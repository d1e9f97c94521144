"""The values of arguments that are no option of a model. It imports nothing, so help is quick."""

# Models
METHODS = ("moments", "reml", "ml")
ADJUSTED = ("amrl", "ampl", "amrl_yl", "ampl_yl")
BAYES = "bayes"
#: The MSEs that come with covariances, and all of them.
SUMMABLE = ("second_order", "averaged", "naive")
MSE_METHODS = (*SUMMABLE, "bootstrap")
FILLS = ("last", "forecast")
BENCHMARK_METHODS = ("ratio", "mse")

# Survey designs
SINGLE_PSU = ("raise", "certainty", "centre", "average")
REPLICATE_TYPES = ("jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr")
REPLICATE_CENTRES = ("full", "mean")

# Files
DECIMAL_MARKS = (".", ",")
CENSORING = ("missing", "bound", "raise")

# The keys of tables whose values need the numerical libraries. A test keeps them in step.
MODEL_NAMES = (
    "fay-herriot",
    "eblup1",
    "eblup2",
    "eblup2-case2",
    "eblup3",
    "rao-yu",
    "dynamic",
    "general",
)
DIRECT_NAMES = ("hajek", "ratio", "expansion")
PAPER_NAMES = ("1994", "1991", "falorsi", "srinath", "kott")

#: The command's name for the model that `sae_ssm.select` chooses.
AUTO = "auto"
#: The tables that describe a fit, which a release has beside its figures.
DETAILS: tuple[str, ...] = ("parameters", "coefficients", "diagnostics", "outliers", "selection")
DETAILS += ("benchmarks", "revisions", "findings", "events", "biases")
