FROM python:3.11-slim AS build
WORKDIR /source
RUN python -m venv /opt/stowplan
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY operator operator
COPY optimizer optimizer
RUN /opt/stowplan/bin/pip install --no-cache-dir --constraint requirements.lock ".[dask,dra]"

FROM python:3.11-slim
COPY --from=build /opt/stowplan /opt/stowplan
ENV PATH=/opt/stowplan/bin:$PATH STOWPLAN_CACHE_DIR=/var/cache/stowplan
# kopf asks for the name of the user, who is not in /etc/passwd.
ENV USER=stowplan
# Compiled code is kept for each model of processor, and the nodes' need not be the builder's. So fix a common one.
ENV NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES=""
RUN python -m stowplan_optimizer.warm_up && chmod -R a+rX "$STOWPLAN_CACHE_DIR"
USER 65532:65532
ENTRYPOINT ["stowplan"]
CMD ["--help"]
