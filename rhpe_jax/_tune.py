import os
def K(name, default):
    v = os.environ.get("K_"+name)
    return default if v is None else (int(v) if v.isdigit() else float(v))
