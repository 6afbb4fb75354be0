#!/bin/sh
# The %post of both images: install the staged wheels, and nothing from the network.
set -eu
python3 -m venv /opt/seisbatch
/opt/seisbatch/bin/pip install --quiet --no-index --no-deps --no-cache-dir /opt/stage/wheels/*.whl
/opt/seisbatch/bin/pip check
/opt/seisbatch/bin/pip list --format=freeze >/opt/seisbatch/contents.txt
cp /opt/stage/environment.sh /opt/stage/test.sh /opt/stage/fake_cuda.py /opt/seisbatch/
rm -rf /opt/stage /opt/seisbatch/lib/python3*/site-packages/torch/include
