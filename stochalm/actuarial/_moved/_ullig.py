from stochalm.models.ullig import ContinuousULLIG as ContinuousULLIG
