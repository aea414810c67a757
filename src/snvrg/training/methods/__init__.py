"""The optimizers of `conf/optimizer`: each checks its settings, then builds its optimizer.

torch is imported only inside `build`, so that a wrong setting is refused at once.
"""
