# The server. Build it from the repository's root: docker build -f deploy/Dockerfile .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY positioning positioning
RUN python -m venv /opt/positioning && /opt/positioning/bin/pip install --no-cache-dir ".[cluster]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home --home-dir /data positioning
COPY --from=build /opt/positioning /opt/positioning
ENV PATH=/opt/positioning/bin:$PATH \
    POSITIONING_LISTEN=0.0.0.0:50051 \
    POSITIONING_HTTP=0.0.0.0:8080
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 50051 8080
ENTRYPOINT ["positioning"]
CMD ["serve"]
