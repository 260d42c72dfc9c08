"""One module or package per kind, named after it. Each follows `ionctl.study.Study`."""
