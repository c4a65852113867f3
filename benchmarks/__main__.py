import importlib
import pkgutil
import sys

import benchmarks

NAMES = [m.name for m in pkgutil.iter_modules(benchmarks.__path__) if not m.name.startswith("_")]

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"{name}: no such benchmark; choose from {', '.join(NAMES)}")
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}: {module.__doc__.splitlines()[0]}", flush=True)
    module.main()
