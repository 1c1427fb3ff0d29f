# Any Debian-based image with Python 3.11 or later. docker/offline-base.sh makes one without a registry.
ARG BASE_IMAGE=python:3.11-slim


# Apart from the rest, so that an edit to pyproject.toml reinstalls nothing unless it changes this list.
FROM ${BASE_IMAGE} AS requirements
# "worker" gives a small image that can only be a worker. The default serves every role.
ARG PACKAGES=run
COPY pyproject.toml docker/requirements.py /source/
RUN cd /source && python3 requirements.py "$PACKAGES" > /requirements.txt


FROM ${BASE_IMAGE} AS build
RUN command -v gcc || { apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev; }
COPY --from=requirements /requirements.txt /
COPY docker/wheels /wheels
# Given wheels, pip asks no index, and the build needs no network.
RUN if ls /wheels/*.whl > /dev/null 2>&1; then \
        printf '[global]\nno-index = true\nfind-links = /wheels\n' > /etc/pip.conf; \
    fi \
    && python3 -m venv /opt/sdgmm \
    && /opt/sdgmm/bin/pip install --no-cache-dir --requirement /requirements.txt

# .dockerignore says what this is.
COPY . /source
# Into a tree of its own, which becomes a small layer above the dependencies. setup.py goes on when a C extension
# does not compile, so that is checked here.
RUN /opt/sdgmm/bin/pip install --no-cache-dir --no-deps --no-warn-script-location --root /package /source \
    && install -D -t /package/opt/compose /source/docker/demo.py /source/docker/probe.py /source/docker/replica.sh \
    && if uname -m | grep -Eqx 'x86_64|aarch64'; then \
        PYTHONPATH="$(echo /package/opt/sdgmm/lib/*/site-packages)" \
        /opt/sdgmm/bin/python /source/docker/check_build.py; \
    fi


FROM ${BASE_IMAGE}
# A new volume takes its owner from the folder that it is mounted on. These are the Compose files' folders.
RUN useradd --uid 10001 --user-group --create-home sdgmm \
    && install -d -o sdgmm -g sdgmm /certs /certs/ca /certs/master /certs/worker /certs/client \
        /certs/w1 /certs/w2 /certs/w3 /study /private
ENV PATH=/opt/sdgmm/bin:$PATH PYTHONUNBUFFERED=1
# By number, because Kubernetes cannot tell from a name that the user is not root.
USER 10001:10001
CMD ["sdgmm", "--help"]
COPY --from=build /opt/sdgmm /opt/sdgmm
COPY --from=build /package/opt /opt
