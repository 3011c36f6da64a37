import os
VALUES={}; SEEN={}
def K(name, default):
    v = os.environ.get("K_"+name)
    v = default if v is None else (int(v) if v.isdigit() else float(v))
    SEEN[name]=v
    return VALUES.get(name, v)
