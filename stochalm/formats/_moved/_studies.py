from stochalm.studies import Study as Study, read_study as read_study
