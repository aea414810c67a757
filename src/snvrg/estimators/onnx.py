"""skl2onnx finds a model's converter by its exact class, and so must be told of ours."""

_OPTIONS = {
    "zipmap": [True, False, "columns"],
    "nocl": [True, False],
    "output_class_labels": [False, True],
    "raw_scores": [True, False],
}


def register_with_skl2onnx(*classes: type) -> None:
    try:
        from skl2onnx import update_registered_converter
        from skl2onnx.common.shape_calculator import calculate_linear_classifier_output_shapes
        from skl2onnx.operator_converters.linear_classifier import convert_sklearn_linear_classifier
    except ImportError:
        return
    for each in classes:
        update_registered_converter(
            each,
            f"Snvrg{each.__name__}",
            calculate_linear_classifier_output_shapes,
            convert_sklearn_linear_classifier,
            options=_OPTIONS,
        )
