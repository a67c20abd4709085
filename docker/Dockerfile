# Untried: this image has not been built. The script that it runs is tested outside Docker.
#
#     docker build -f docker/Dockerfile -t fracfem .
#     docker run --rm -v "$PWD/results:/results" fracfem
FROM dolfinx/dolfinx:v0.11.0
COPY . /fracfem
RUN python3 -m pip install --no-cache-dir /fracfem
WORKDIR /results
CMD ["sh", "/fracfem/docker/demos.sh"]
