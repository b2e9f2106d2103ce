"""Predict: how fast a function runs beside others, where nothing can be partitioned."""

from nfvpermit.prediction._diagnose import Diagnosis, Removal, diagnose
from nfvpermit.prediction._inputs import AcceleratorUse, Competitor, Counters, Traffic
from nfvpermit.prediction._model import Model, bundled_models, load_model, save_model
from nfvpermit.prediction._predict import Prediction, predict
from nfvpermit.prediction._running import PredictionInput
from nfvpermit.prediction._train import train_model

__all__ = [
    "AcceleratorUse",
    "Competitor",
    "Counters",
    "Diagnosis",
    "Model",
    "Prediction",
    "PredictionInput",
    "Removal",
    "Traffic",
    "bundled_models",
    "diagnose",
    "load_model",
    "predict",
    "save_model",
    "train_model",
]
