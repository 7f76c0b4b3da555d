# Deploys the flow to the Prefect work pool "svybayes". docs/running.md has the steps:
#
#   prefect deploy --prefect-file deployment.yaml --all
#
# Folders are not set here. A run takes them from its worker's environment: SVYBAYES_STUDY_DIR, SVYBAYES_OUT and,
# if the data are not beside the studies, SVYBAYES_DATA_DIR.
#
# The same with the image of Dockerfile, where PREFECT_API_URL is an address that the container can reach:
#
#   docker build --tag svybayes .
#   docker run --rm --env PREFECT_API_URL svybayes prefect work-pool create svybayes --type process
#   docker run --rm --env PREFECT_API_URL svybayes prefect --no-prompt deploy --prefect-file deployment.yaml --all
#   docker run --detach --init --restart unless-stopped --env PREFECT_API_URL --user "$(id -u):$(id -g)" \
#     --volume /srv/studies:/studies:ro --volume /srv/data:/data:ro --volume /srv/out:/out svybayes
name: svybayes

# The worker uses the installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

deployments:
  - name: scheduled
    description: Refresh a study every morning. Fits whose data and model have not changed are reused.
    entrypoint: svybayes.flows.analysis.survey_analysis
    parameters:
      study: study.yaml   # a file in SVYBAYES_STUDY_DIR
      # parameters: {year: 2024}   # values for the study's own parameters, in place of their defaults
    schedules:
      - cron: "0 6 * * *"
        timezone: UTC
    work_pool:
      name: svybayes

  - name: on-demand
    description: Run any study in the study folder, from the UI or the API.
    entrypoint: svybayes.flows.analysis.survey_analysis
    parameters:
      study: study.yaml
    work_pool:
      name: svybayes
