# From the project's root: docker build -f deploy/Dockerfile -t rtident .
FROM python:3.13-slim
COPY pyproject.toml README.md /src/
COPY rtident /src/rtident
COPY drivers /src/drivers
COPY sim_plant /src/sim_plant
RUN pip install --no-cache-dir "/src[serial,visa]" && rm -r /src \
    && useradd --create-home --groups dialout rtident
USER rtident
WORKDIR /home/rtident
ENV NUMBA_CACHE_DIR=/home/rtident/.cache/numba
# rtident is the first process, so docker stop reaches it and it ramps down. Allow for that with --stop-timeout.
ENTRYPOINT ["rtident"]
CMD ["--help"]
