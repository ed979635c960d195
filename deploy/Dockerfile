# One image for client, scheduler and workers. From the root of a clone:
#
#   docker build -f deploy/Dockerfile -t dsspline:0.2.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY dsspline /source/dsspline
RUN pip install --no-cache-dir "/source[plot,s3]" bokeh cryptography && rm -r /source

RUN useradd --create-home --uid 1000 dsspline
USER 1000
WORKDIR /home/dsspline
CMD ["dsspline", "--help"]
