# One image for every role: broker, coordinator and worker. The base is any Debian with Python 3.11 or later.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates libcap2-bin mosquitto python3 python3-venv \
 && rm -rf /var/lib/apt/lists/*

# Dependencies first, so that a change to the source does not install them again.
COPY pyproject.toml /src/
RUN python3 -m venv /opt/rankmesh \
 && python3 -c 'import tomllib; print(*tomllib.load(open("/src/pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        > /src/requirements.txt \
 && /opt/rankmesh/bin/pip install --no-cache-dir --requirement /src/requirements.txt

# docker/as-owner explains the copy of setpriv. New volumes take the mode of these folders, and any user may fill them.
RUN useradd --uid 10001 --user-group --home-dir /tmp rankmesh \
 && install -D /usr/bin/setpriv /usr/local/libexec/setpriv \
 && setcap cap_chown,cap_dac_override,cap_setgid,cap_setuid=ep /usr/local/libexec/setpriv \
 && install -d -m 777 /plan /shards /parts/1 /parts/2 /parts/3

COPY . /src/
RUN /opt/rankmesh/bin/pip install --no-cache-dir --no-deps /src \
 && install -m 755 /src/docker/as-owner /usr/local/bin/ \
 && install -m 644 /src/broker/mosquitto.conf /etc/mosquitto/mosquitto.conf

ENV PATH=/opt/rankmesh/bin:/usr/local/bin:/usr/bin:/usr/sbin:/bin HOME=/tmp PYTHONUNBUFFERED=1 OMP_NUM_THREADS=1
USER 10001:10001
CMD ["rankmesh", "--help"]
