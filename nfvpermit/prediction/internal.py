"""What the rest of nfvpermit uses of prediction, beyond the public names. Not a public API."""

from nfvpermit.prediction._accelerator import Accelerator
from nfvpermit.prediction._arrivals import Arrivals, ModelFiles, read_arrivals, spare_nics
from nfvpermit.prediction._contention import Catalogue, Running
from nfvpermit.prediction._diagnose import diagnose_under, diagnosis, removals
from nfvpermit.prediction._evaluate import Evaluation, Score, evaluate, read_trial
from nfvpermit.prediction._inputs import (
    ATTRIBUTES,
    COUNTERS,
    DEFAULT_TRAFFIC,
    MAX_ACCELERATORS,
    MAX_COMPETITORS,
    MAX_KPPS,
    MIN_KPPS,
    Kpps,
    Queues,
)
from nfvpermit.prediction._measurements import THROUGHPUT, load_column
from nfvpermit.prediction._model import Method, Pattern, with_bundled
from nfvpermit.prediction._outlook import (
    DEFAULT_CORES,
    Function,
    Outlook,
    arriving,
    outlooks,
    residents,
)
from nfvpermit.prediction._placement import Nic, Plan, Strategy, place
from nfvpermit.prediction._plot import plot_evaluation
from nfvpermit.prediction._predict import predict_under
from nfvpermit.prediction._question import ModelSummary, Question, resolve, summaries
from nfvpermit.prediction._train import Training, train_from_files

__all__ = [
    "ATTRIBUTES",
    "COUNTERS",
    "DEFAULT_CORES",
    "DEFAULT_TRAFFIC",
    "MAX_ACCELERATORS",
    "MAX_COMPETITORS",
    "MAX_KPPS",
    "MIN_KPPS",
    "THROUGHPUT",
    "Accelerator",
    "Arrivals",
    "Catalogue",
    "Evaluation",
    "Function",
    "Kpps",
    "Method",
    "ModelFiles",
    "ModelSummary",
    "Nic",
    "Outlook",
    "Pattern",
    "Plan",
    "Question",
    "Queues",
    "Running",
    "Score",
    "Strategy",
    "Training",
    "arriving",
    "diagnose_under",
    "diagnosis",
    "evaluate",
    "load_column",
    "outlooks",
    "place",
    "plot_evaluation",
    "predict_under",
    "read_arrivals",
    "read_trial",
    "removals",
    "residents",
    "resolve",
    "spare_nics",
    "summaries",
    "train_from_files",
    "with_bundled",
]
