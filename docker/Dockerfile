# fracfem on conda-forge's DOLFINx. With no command, the image runs the demos.
#
#     docker build -f docker/Dockerfile -t fracfem .
#     mkdir -p results
#     docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/results" fracfem
#
# Any base with glibc and micromamba, mamba or conda will do. This one exists for x86-64 and ARM.
ARG BASE=docker.io/mambaorg/micromamba:2
FROM ${BASE}
USER root

COPY docker/conda.sh docker/environment.yml /fracfem/docker/
RUN CONDA_PKGS_DIRS=/tmp/packages sh /fracfem/docker/conda.sh /opt/fracfem && rm -rf /tmp/packages
ENV PATH=/opt/fracfem/bin:$PATH

COPY . /fracfem
RUN python -m pip install --no-cache-dir --root-user-action=ignore /fracfem \
    && rm -rf /fracfem/build /fracfem/*.egg-info \
    && chmod -R a+rX /fracfem \
    && install -d -m 1777 /results /home/fracfem

# A user who is given only by number has no home, and forms and fonts are cached there.
ENV HOME=/home/fracfem
WORKDIR /results
# The base's entry point would activate its own environment in front of this one.
ENTRYPOINT []
CMD ["sh", "/fracfem/docker/demos.sh"]
