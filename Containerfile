# The daemon's image: podman build -t nfvpermit .   (Docker also needs -f Containerfile)
# BASE is any image with Python 3.11 or later, its venv module and libstdc++.
ARG BASE=python:3.11-slim

FROM $BASE AS build
# To build without a network, mount a folder of wheels and set these to 1 and to that folder.
ARG PIP_NO_INDEX=0
ARG PIP_FIND_LINKS=
COPY . /src
RUN python3 -m venv /opt/nfvpermit \
    && /opt/nfvpermit/bin/pip install --no-cache-dir -c /src/constraints.txt /src \
    && /opt/nfvpermit/bin/pip uninstall --yes pip setuptools

FROM $BASE
COPY --from=build /opt/nfvpermit /opt/nfvpermit
ENV PATH=/opt/nfvpermit/bin:/usr/local/bin:/usr/bin:/bin
ENTRYPOINT ["nfvpermit"]
CMD ["run"]
