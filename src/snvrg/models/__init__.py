"""The models that `conf/model` offers."""
