# A Prefect worker for the deployments in deployment.yaml. docs/guide-production.md has the lines that run it.
FROM python:3.11-slim

# The figures' own font, and one for Chinese, Japanese and Korean labels.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends fonts-liberation fonts-wqy-microhei \
    && rm -rf /var/lib/apt/lists/*

COPY . /tmp/svybayes
RUN pip install --no-cache-dir --constraint /tmp/svybayes/constraints.txt "/tmp/svybayes[postgres,s3,sftp]" \
    && rm -rf /tmp/svybayes

RUN useradd --create-home --uid 1000 worker \
    && install --directory --owner worker /studies /data /out
USER worker
WORKDIR /app
COPY deployment.yaml .

# Nothing is written to a home folder, so the container can run as whichever user owns the output folder.
ENV SVYBAYES_STUDY_DIR=/studies \
    SVYBAYES_DATA_DIR=/data \
    SVYBAYES_OUT=/out \
    SVYBAYES_CACHE_DIR=/out/.cache \
    PREFECT_HOME=/tmp/prefect \
    MPLCONFIGDIR=/tmp/matplotlib \
    DO_NOT_TRACK=1

CMD ["prefect", "worker", "start", "--pool", "svybayes", "--type", "process"]
