# Arguments of Lightning's Trainer. Add any other with a plus sign: +trainer.max_time=00:01:00:00
max_steps: ${model.most_steps}  # training stops sooner once the ELBO no longer rises
accelerator: cpu                # or gpu
devices: 1
